/* Finding the user in $_SESSION, at the place that handstamp.user_key names. */
#include "handstamp.h"

#include "ext/standard/base64.h"
#include "ext/standard/php_string.h"

static const zend_ini_entry *user_key;

void hs_user_start(void)
{
    user_key = zend_hash_str_find_ptr(EG(ini_directives), ZEND_STRL("handstamp.user_key"));
}

/* The key of a protected or private property is its name after a prefix that ends in NUL. */
static zval *hidden_property(HashTable *properties, const char *name, size_t length)
{
    zend_string *key;
    zval *value;
    ZEND_HASH_FOREACH_STR_KEY_VAL_IND(properties, key, value) {
        if (key && ZSTR_LEN(key) > length && ZSTR_VAL(key)[0] == '\0') {
            const char *end = ZSTR_VAL(key) + ZSTR_LEN(key) - length;
            if (end[-1] == '\0' && memcmp(end, name, length) == 0) {
                return value;
            }
        }
    } ZEND_HASH_FOREACH_END();
    return NULL;
}

#define SIGHTED(what) ((HsUser){.sighting = HS_SIGHTING_##what})

static HsUser as_user(zval *value)
{
    static char number[MAX_LENGTH_OF_LONG + 1];
    if (Z_TYPE_P(value) == IS_STRING) {
        return Z_STRLEN_P(value) ? (HsUser){HS_SIGHTING_NAME, HS_BYTES(Z_STR_P(value))} : SIGHTED(NOBODY);
    }
    if (Z_TYPE_P(value) == IS_LONG && Z_LVAL_P(value)) {
        return (HsUser){HS_SIGHTING_NAME, {number, snprintf(number, sizeof number, ZEND_LONG_FMT, Z_LVAL_P(value))}};
    }
    return Z_TYPE_P(value) == IS_OBJECT || zend_is_true(value) ? SIGHTED(UNFIT) : SIGHTED(NOBODY);
}

/* The setting and its path, and the serialized text that was last searched. This is asked at every piece of output. */
static struct {
    zend_string *setting, *path, *text, *decoded;
    HsUser user;
} known;

static void replace(zend_string **kept, zend_string *next)
{
    if (*kept) {
        zend_string_release(*kept);
    }
    *kept = next;
}

static HsUser find_in_text(zend_string *text, const char *path)
{
    if (known.text != text) {
        replace(&known.text, zend_string_copy(text));
        /* Joomla's is in base64. A serialized text is none, since it has a colon. */
        replace(&known.decoded, php_base64_decode_ex((const unsigned char *)ZSTR_VAL(text), ZSTR_LEN(text), true));
        known.user = handstamp_find_serialized(HS_BYTES(known.decoded ? known.decoded : text), HS_TEXT(path));
    }
    return known.user;
}

void hs_user_reset(void)
{
    /* PHP frees the request's strings itself. */
    known.setting = known.path = known.text = known.decoded = NULL;
}

/* The text or number at a path such as `auth.*.user`. */
static HsUser find_user(zval *place, const char *path)
{
    ZVAL_DEREF(place);
    if (!path) {
        return as_user(place);
    }
#if PHP_VERSION_ID >= 80400
    /* Looking into a lazy object would run the script's code. */
    if (Z_TYPE_P(place) == IS_OBJECT && zend_object_is_lazy(Z_OBJ_P(place)) && !zend_lazy_object_initialized(Z_OBJ_P(place))) {
        return SIGHTED(UNFIT);
    }
#endif
    HashTable *members = HASH_OF(place);
    HsUser user = SIGHTED(NOBODY);
    if (!members) {
        return user;
    }
    size_t length = strcspn(path, ".");
    const char *rest = path[length] ? path + length + 1 : NULL;
    zval *member;
    if (length == 1 && *path == '*') {
        ZEND_HASH_FOREACH_VAL_IND(members, member) {
            HsUser found = find_user(member, rest);
            if (found.sighting == HS_SIGHTING_NAME) {
                return found;
            }
            user = found.sighting > user.sighting ? found : user;
        } ZEND_HASH_FOREACH_END();
        return user;
    }
    member = zend_symtable_str_find(members, path, length);
    if (member) {
        ZVAL_DEINDIRECT(member);
    } else if (Z_TYPE_P(place) == IS_OBJECT) {
        member = hidden_property(members, path, length);
    }
    if (!member) {
        return user;
    }
    ZVAL_DEREF(member);
    /* Only a text that the path names is looked into. Any other may be a visitor's. */
    return rest && Z_TYPE_P(member) == IS_STRING ? find_in_text(Z_STR_P(member), rest) : find_user(member, rest);
}

static void warn_once(HsSighting sighting)
{
    static bool has_warned[2];
    bool is_damaged = sighting == HS_SIGHTING_DAMAGED;
    if (!has_warned[is_damaged]) {
        has_warned[is_damaged] = true;
        php_log_err(is_damaged
            ? "Handstamp: handstamp.user_key leads into a serialized text that cannot be read, so the session's user stays as it is"
            : "Handstamp: handstamp.user_key leads to neither a text nor a whole number, so the session's user stays as "
              "it is; add the name of the key or property that holds one");
    }
}

HsUser hs_user_in_data(void)
{
    if (!user_key->value || !ZSTR_LEN(user_key->value)) {
        return HS_UNKNOWN_USER;
    }
    if (known.setting != user_key->value) {
        replace(&known.setting, zend_string_copy(user_key->value));
        /* As Rust reads every setting. */
        replace(&known.path, php_trim(user_key->value, ZEND_STRL(" \t\n\f\r"), 3));
        replace(&known.text, NULL);
    }
    HsUser user = ZSTR_LEN(known.path) ? find_user(&PS(http_session_vars), ZSTR_VAL(known.path)) : HS_UNKNOWN_USER;
    if (user.sighting >= HS_SIGHTING_UNFIT) {
        warn_once(user.sighting);
    }
    return user;
}

/* The same, but unknown if no session is open. */
HsUser hs_current_user(void)
{
    return PS(session_status) == php_session_active ? hs_user_in_data() : HS_UNKNOWN_USER;
}
