/* Finding the user in $_SESSION, at the place that handstamp.user_key names. */
#include "handstamp.h"

#include "ext/standard/base64.h"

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

static zval *as_user(zval *value)
{
    static bool has_warned;
    if (Z_TYPE_P(value) == IS_STRING || Z_TYPE_P(value) == IS_LONG) {
        return (Z_TYPE_P(value) == IS_STRING ? Z_STRLEN_P(value) > 0 : Z_LVAL_P(value) != 0) ? value : NULL;
    }
    if (!has_warned && (Z_TYPE_P(value) == IS_OBJECT || zend_is_true(value))) {
        has_warned = true;
        php_log_err("Handstamp: handstamp.user_key leads to neither a text nor a whole number, so the session has "
                    "no user; add the name of the key or property that holds one");
    }
    return NULL;
}

/* The serialized text that was last searched, and its user. This is asked at every piece of output. */
static struct {
    zend_string *text, *key;
    zval user;
} searched;

static zval *find_in_text(zend_string *text, const char *path)
{
    if (searched.text != text || searched.key != user_key->value) {
        if (searched.text) {
            zend_string_release(searched.text);
            zend_string_release(searched.key);
            zval_ptr_dtor_str(&searched.user);
        }
        searched.text = zend_string_copy(text);
        searched.key = zend_string_copy(user_key->value);
        /* Joomla's is in base64. A serialized text is none, since it has a colon. */
        zend_string *decoded = php_base64_decode_ex((const unsigned char *)ZSTR_VAL(text), ZSTR_LEN(text), true);
        HsSlice user = handstamp_find_serialized(HS_BYTES(decoded ? decoded : text), HS_TEXT(path));
        ZVAL_STRINGL(&searched.user, user.ptr, user.len);
        if (decoded) {
            zend_string_release(decoded);
        }
    }
    return as_user(&searched.user);
}

void hs_user_reset(void)
{
    /* PHP frees the request's strings itself. */
    searched.text = NULL;
}

/* The text or number at a path such as `auth.*.user`. */
static zval *find_user(zval *place, const char *path)
{
    ZVAL_DEREF(place);
    if (!path) {
        return as_user(place);
    }
    HashTable *members = HASH_OF(place);
    if (!members) {
        return NULL;
    }
    size_t length = strcspn(path, ".");
    const char *rest = path[length] ? path + length + 1 : NULL;
    zval *member;
    if (length == 1 && *path == '*') {
        ZEND_HASH_FOREACH_VAL_IND(members, member) {
            zval *user = find_user(member, rest);
            if (user) {
                return user;
            }
        } ZEND_HASH_FOREACH_END();
        return NULL;
    }
    member = zend_symtable_str_find(members, path, length);
    if (member) {
        ZVAL_DEINDIRECT(member);
    } else if (Z_TYPE_P(place) == IS_OBJECT) {
        member = hidden_property(members, path, length);
    }
    if (!member) {
        return NULL;
    }
    ZVAL_DEREF(member);
    /* Only a text that the path names is looked into. Any other may be a visitor's. */
    return rest && Z_TYPE_P(member) == IS_STRING ? find_in_text(Z_STR_P(member), rest) : find_user(member, rest);
}

/* Empty for nobody, and null if no place is configured. */
HsSlice hs_user_in_data(void)
{
    static char number[MAX_LENGTH_OF_LONG + 1];
    if (!user_key->value || !ZSTR_LEN(user_key->value)) {
        return HS_NONE;
    }
    const zval *user = find_user(&PS(http_session_vars), ZSTR_VAL(user_key->value));
    if (user && Z_TYPE_P(user) == IS_STRING) {
        return HS_BYTES(Z_STR_P(user));
    }
    return (HsSlice){number, user ? snprintf(number, sizeof number, ZEND_LONG_FMT, Z_LVAL_P(user)) : 0};
}

/* The same, and null too if no session is open. */
HsSlice hs_current_user(void)
{
    return PS(session_status) == php_session_active ? hs_user_in_data() : HS_NONE;
}
