/* The save handler. It never reports failure: PHP's warning would print session.save_path, with its password.
 * A guarded subclass of SessionHandler may still inherit some of these steps, which then do nothing. */
#include "handstamp.h"

/* A subclass of SessionHandler may give its parent any key for PHP's ID, such as a hash of it. */
static struct {
    zend_string *id, *key;
} alias;

static void forget_alias(void)
{
    if (alias.id) {
        zend_string_release(alias.id);
        zend_string_release(alias.key);
        alias.id = alias.key = NULL;
    }
}

/* Whether a subclass is after something else than its session. The first key for each ID is the session's. */
static bool is_foreign(zend_string *key)
{
    zend_string *id = PS(id) ? PS(id) : key;
    if (!alias.id || !zend_string_equals(alias.id, id) || zend_string_equals(key, id)) {
        forget_alias();
        alias.id = zend_string_copy(id);
        alias.key = zend_string_copy(key);
    }
    if (zend_string_equals(key, alias.key)) {
        return false;
    }
    php_log_err("Handstamp: a subclass of SessionHandler used a key that is not its session's; nothing is kept under it");
    return true;
}

/* session_regenerate_id() is answered as a whole, once it has returned. */
static bool is_for_us(void)
{
    return hs_call.by != HS_BY_REGENERATE && !hs_is_guarding();
}

static PS_OPEN_FUNC(handstamp)
{
    PS_SET_MOD_DATA((void *)&alias);
    hs_call.was_opened = true;
    forget_alias();
    hs_load_server_variables();
#if PHP_VERSION_ID >= 80600
    hs_obey(handstamp_open(HS_BYTES(save_path)), NULL);
#else
    hs_obey(handstamp_open(HS_TEXT(save_path)), NULL);
#endif
    return SUCCESS;
}

static PS_CLOSE_FUNC(handstamp)
{
    PS_SET_MOD_DATA(NULL);
    forget_alias();
    if (is_for_us()) {
        hs_obey(handstamp_close(), NULL);
    }
    return SUCCESS;
}

/* The decision is made here, since PHP does not always call validate_sid. */
static PS_READ_FUNC(handstamp)
{
    zval data;
    ZVAL_EMPTY_STRING(&data);
    hs_call.was_reached = true;
    hs_call.stance = HS_PASSING;
    if (hs_call.by != HS_BY_CREATE_ID && !is_foreign(key) && hs_call.by != HS_BY_REGENERATE) {
        hs_obey(handstamp_read(HS_BYTES(alias.id), HS_BYTES(alias.key), hs_opening()), &data);
    }
    hs_call.has_found_data = Z_STRLEN(data) > 0;
    *val = Z_STR(data);
    return SUCCESS;
}

static PS_WRITE_FUNC(handstamp)
{
    if (is_for_us() && !is_foreign(key)) {
        hs_obey(handstamp_write(HS_BYTES(val), hs_current_user()), NULL);
    }
    return SUCCESS;
}

static PS_DESTROY_FUNC(handstamp)
{
    if (is_for_us() && !is_foreign(key)) {
        hs_obey(handstamp_destroy(hs_destruction()), NULL);
    }
    return SUCCESS;
}

static PS_GC_FUNC(handstamp)
{
    zval removed;
    ZVAL_LONG(&removed, -1);
    hs_obey(handstamp_collect(hs_call.by == HS_BY_COLLECT ? HS_COLLECTION_ASKED : HS_COLLECTION_BY_CHANCE), &removed);
    return *nrdels = Z_LVAL(removed);
}

static PS_CREATE_SID_FUNC(handstamp)
{
    zval stamped;
    ZVAL_NULL(&stamped);
    zend_string *id = php_session_create_id(mod_data);
    /* A subclass that has not read through us may keep its sessions to itself, so its IDs must not pass for ours. */
    size_t bits = PS(mod) == &hs_save_handler || hs_call.was_reached ? PS(sid_bits_per_character) : 0;
    if (id) {
        hs_obey(handstamp_id_made(HS_BYTES(id), HS_MAKER_PHP, bits), &stamped);
    }
    if (Z_TYPE(stamped) != IS_STRING) {
        return id;
    }
    zend_string_release(id);
    return Z_STR(stamped);
}

/* Where PHP makes an ID, this asks whether it is taken. */
static PS_VALIDATE_SID_FUNC(handstamp)
{
    return hs_call.by == HS_BY_REGENERATE || hs_call.by == HS_BY_CREATE_ID ? FAILURE : SUCCESS;
}

const ps_module hs_save_handler = {
    "handstamp", ps_open_handstamp, ps_close_handstamp, ps_read_handstamp, ps_write_handstamp,
    ps_delete_handstamp, ps_gc_handstamp, ps_create_sid_handstamp, ps_validate_sid_handstamp, ps_write_handstamp,
};

void hs_handler_reset(void)
{
    /* PHP frees the request's strings itself. */
    alias.id = alias.key = NULL;
}
