/* The guard: a save handler that stands in front of the app's own, under its name. It passes each call
 * on, once Rust has agreed. The rules are in core's rules/app_id. */
#include "handstamp.h"

static const ps_module *behind;
static ps_module front;
static char handler_name[128];

static bool was_misled, is_unchecked;
/* The ID that a subclass was opened with, until it has been read. */
static zend_string *watched_id;

static bool is_shielded(void)
{
    return hs_call.stance == HS_MISLED || hs_call.stance == HS_BLOCKING;
}

/* Rust answers true to let PHP's ID through, false for a new one, or with the ID to use. */
static void admit(void)
{
    zval answer;
    ZVAL_NULL(&answer);
    hs_call.stance = HS_BLOCKING;
    hs_load_server_variables();
    hs_obey(handstamp_guard_open(PS(id) ? HS_BYTES(PS(id)) : HS_NONE, hs_opening()), &answer);
    if (Z_TYPE(answer) != IS_TRUE) {
        hs_replace_id(Z_TYPE(answer) == IS_STRING ? Z_STR(answer) : NULL);
        PS(send_cookie) = true;
    }
    hs_call.stance = Z_TYPE(answer) == IS_NULL ? HS_BLOCKING : HS_GUARDING;
}

/* Even where the guard is bypassed, an ID whose session we have ended opens nothing. */
static bool passes(void)
{
    zval answer;
    ZVAL_BOOL(&answer, !PS(id) || !hs_guard_has_store());
    if (Z_TYPE(answer) == IS_FALSE) {
        hs_load_server_variables();
        hs_obey(handstamp_guard_pass(HS_BYTES(PS(id))), &answer);
    }
    return Z_TYPE(answer) == IS_TRUE;
}

static PS_OPEN_FUNC(guard)
{
    if (hs_call.by == HS_BY_REGENERATE) {
        return behind->s_open(mod_data, save_path, session_name);
    }
    hs_call.stance = HS_PASSING;
    watched_id = NULL;
    hs_call.was_opened = is_unchecked = false;
    if (behind->s_open(mod_data, save_path, session_name) == FAILURE) {
        return FAILURE;
    }
    if (hs_guard_obstacle()) {
        /* A subclass that has opened our handler may go on to read from it, which then decides. */
        is_unchecked = hs_call.was_opened;
        if (!is_unchecked && !passes()) {
            hs_replace_id(NULL);
            PS(send_cookie) = true;
        }
    } else if (hs_call.was_opened && !was_misled) {
        hs_call.stance = HS_WATCHING;
        watched_id = PS(id) ? zend_string_copy(PS(id)) : NULL;
    } else {
        admit();
    }
    return SUCCESS;
}

static PS_CLOSE_FUNC(guard)
{
    if (hs_call.stance == HS_GUARDING && hs_call.by != HS_BY_REGENERATE) {
        hs_obey(handstamp_close(), NULL);
    }
    return behind->s_close(mod_data);
}

#if PHP_VERSION_ID >= 80300
#define CALLBACK(member) (&PS(mod_user_names).member)
#else
#define CALLBACK(member) (&PS(mod_user_names).name.member)
#endif

/* The class whose method this callback of the app's handler is, if any. */
static const zend_class_entry *class_of(const zval *callback)
{
    const zval *object = Z_TYPE_P(callback) == IS_ARRAY ? zend_hash_index_find(Z_ARRVAL_P(callback), 0) : NULL;
    return object && Z_TYPE_P(object) == IS_OBJECT ? Z_OBJCE_P(object) : NULL;
}

HsSlice hs_guarded_handler(void)
{
    return hs_call.stance == HS_GUARDING ? HS_TEXT(handler_name) : HS_NONE;
}

/* The name of a class that has none ends in NUL before its file's, which changes from one deployment to the next. */
static void note_handler(void)
{
    const zend_class_entry *class = strcmp(behind->s_name, "user") == 0 ? class_of(CALLBACK(ps_read)) : NULL;
    snprintf(handler_name, sizeof handler_name, "%s", class ? ZSTR_VAL(class->name) : behind->s_name);
}

/* Whether the app makes its IDs itself. The create_sid that it inherits from SessionHandler does not count. */
static bool makes_own_ids(void)
{
    if (strcmp(behind->s_name, "user") != 0 || Z_ISUNDEF_P(CALLBACK(ps_create_sid))) {
        return false;
    }
    const zend_class_entry *class = class_of(CALLBACK(ps_create_sid));
    const zend_function *method = class ? zend_hash_str_find_ptr(&class->function_table, ZEND_STRL("create_sid")) : NULL;
    return !method || method->type != ZEND_INTERNAL_FUNCTION;
}

static PS_CREATE_SID_FUNC(guard)
{
    if (!is_shielded() && (hs_call.stance != HS_GUARDING || makes_own_ids())) {
        return behind->s_create_sid(mod_data);
    }
    zval id;
    ZVAL_NULL(&id);
    if (hs_call.stance == HS_GUARDING) {
        hs_obey(handstamp_guard_new_id(), &id);
    }
    return Z_TYPE(id) == IS_STRING ? Z_STR(id) : php_session_create_id(mod_data);
}

static PS_VALIDATE_SID_FUNC(guard)
{
    return is_shielded() ? FAILURE : behind->s_validate_sid(mod_data, key);
}

static PS_READ_FUNC(guard)
{
    /* session_regenerate_id() leaves it unset. */
    *val = NULL;
    if (!is_shielded() && behind->s_read(mod_data, key, val, maxlifetime) == FAILURE) {
        return FAILURE;
    }
    /* A subclass may fall back on a store of its own when our handler has refused the ID. */
    bool has_other_source = watched_id && PS(id) && !zend_string_equals(watched_id, PS(id)) && !hs_call.has_found_data && *val && ZSTR_LEN(*val);
    if (watched_id) {
        zend_string_release(watched_id);
        watched_id = NULL;
    }
    if (hs_call.stance == HS_WATCHING || has_other_source) {
        hs_call.stance = HS_MISLED;
        was_misled = true;
    } else if (hs_call.stance == HS_GUARDING && hs_call.by != HS_BY_REGENERATE) {
        zval answer;
        ZVAL_FALSE(&answer);
        note_handler();
        hs_obey(handstamp_guard_read(HS_BYTES(key), *val ? HS_BYTES(*val) : HS_NONE), &answer);
        hs_call.stance = Z_TYPE(answer) == IS_TRUE ? HS_GUARDING : HS_BLOCKING;
    }
    bool has_ended = is_unchecked && !hs_call.was_reached && *val && ZSTR_LEN(*val) && !passes();
    is_unchecked = false;
    if (has_ended) {
        hs_replace_id(php_session_create_id(mod_data));
        PS(send_cookie) = true;
    }
    if (has_ended || is_shielded()) {
        if (*val) {
            zend_string_release(*val);
        }
        *val = ZSTR_EMPTY_ALLOC();
    }
    return SUCCESS;
}

static bool may_write(zend_string *data)
{
    zval answer;
    ZVAL_BOOL(&answer, hs_call.stance == HS_PASSING);
    /* session_regenerate_id() must not write under the old ID, since the script may have just stored a login. */
    if (hs_call.stance == HS_GUARDING && hs_call.by != HS_BY_REGENERATE) {
        hs_obey(handstamp_write(HS_BYTES(data), hs_current_user()), &answer);
    }
    return Z_TYPE(answer) == IS_TRUE;
}

static PS_WRITE_FUNC(guard)
{
    return may_write(val) ? behind->s_write(mod_data, key, val, maxlifetime) : SUCCESS;
}

static PS_UPDATE_TIMESTAMP_FUNC(guard)
{
    return may_write(val) ? behind->s_update_timestamp(mod_data, key, val, maxlifetime) : SUCCESS;
}

/* If the script has ended another visitor's session, Rust answers with its ID, and its data is deleted too. */
static PS_DESTROY_FUNC(guard)
{
    zval other;
    ZVAL_NULL(&other);
    if (hs_call.stance == HS_GUARDING) {
        hs_obey(hs_call.by == HS_BY_REGENERATE ? handstamp_guard_regenerating() : handstamp_destroy(hs_destruction()), &other);
    }
    zend_result result = is_shielded() ? SUCCESS : behind->s_destroy(mod_data, key);
    if (Z_TYPE(other) == IS_STRING) {
        behind->s_destroy(mod_data, Z_STR(other));
        zval_ptr_dtor_str(&other);
    }
    return result;
}

static PS_GC_FUNC(guard)
{
    return is_shielded() ? (*nrdels = 0) : behind->s_gc(mod_data, maxlifetime, nrdels);
}

void hs_guard_delete(zend_string *id)
{
    behind->s_destroy(&PS(mod_data), id);
}

/* To note an upload's progress, PHP opens php.ini's handler without the guard, unless it has no ID.
 * So the ID is taken away unless it is the visitor's own. */
void hs_guard_check_upload(void)
{
    php_session_rfc1867_progress *progress = PS(rfc1867_progress);
    if (!progress || !progress->key.s || Z_TYPE(progress->sid) != IS_STRING || !Z_ISUNDEF(progress->data)
        || strcasecmp(hs_ini(HS_TEXT("session.save_handler")).ptr, "handstamp") == 0 || !hs_guard_is_on() || hs_guard_obstacle()) {
        return;
    }
    zval is_own;
    ZVAL_FALSE(&is_own);
    hs_obey(handstamp_guard_upload(HS_BYTES(Z_STR(progress->sid))), &is_own);
    if (Z_TYPE(is_own) != IS_TRUE) {
        zval_ptr_dtor_str(&progress->sid);
        ZVAL_UNDEF(&progress->sid);
    }
}

void hs_guard_step_in(void)
{
    if (!PS(mod) || PS(mod) == &front || PS(mod) == &hs_save_handler || !hs_guard_is_on()) {
        return;
    }
    behind = PS(mod);
    bool updates = behind->s_update_timestamp && behind->s_update_timestamp != php_session_update_timestamp;
    front = (ps_module){
        behind->s_name, ps_open_guard, ps_close_guard, ps_read_guard, ps_write_guard, ps_delete_guard, ps_gc_guard,
        ps_create_sid_guard, behind->s_validate_sid ? ps_validate_sid_guard : NULL,
        updates ? ps_update_timestamp_guard : behind->s_update_timestamp,
    };
    PS(mod) = hs_call.guard = &front;
    hs_call.stance = HS_PASSING;
}

void hs_guard_step_out(void)
{
    if (PS(mod) == &front && PS(session_status) != php_session_active) {
        PS(mod) = behind;
    }
}

void hs_guard_reset(void)
{
    hs_guard_step_out();
    was_misled = false;
    watched_id = NULL;
}
