/* The functions that scripts see. stubs/handstamp.php documents them. */
#include "handstamp.h"

/* Makes a call whose result, if it has one, is the function's. */
#define ANSWER(call) (hs_load_server_variables(), hs_obey(call, return_value))

#define WITHOUT_ARGUMENTS(name, call, type, nullable) \
    ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_##name, 0, 0, type, nullable) \
    ZEND_END_ARG_INFO() \
    static PHP_FUNCTION(name) \
    { \
        ZEND_PARSE_PARAMETERS_NONE(); \
        ANSWER(call()); \
    }

#define WITH_KIND(name, call, type) \
    ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_##name, 0, 0, type, 0) \
        ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, kind, IS_LONG, 0, "SESSION_CSRF_POST") \
    ZEND_END_ARG_INFO() \
    static PHP_FUNCTION(name) \
    { \
        zend_long kind = 1; \
        if (zend_parse_parameters(ZEND_NUM_ARGS(), "|l", &kind) == SUCCESS) { \
            ANSWER(call(kind)); \
        } \
    }

WITHOUT_ARGUMENTS(session_csrf_status, handstamp_csrf_status, IS_LONG, 0)
WITHOUT_ARGUMENTS(handstamp_renew, handstamp_renew, IS_VOID, 0)
WITHOUT_ARGUMENTS(handstamp_require_device_bound, handstamp_require_device_bound, IS_VOID, 0)
WITHOUT_ARGUMENTS(handstamp_user, handstamp_user, IS_STRING, 1)
WITHOUT_ARGUMENTS(handstamp_info, handstamp_info, IS_ARRAY, 0)
WITHOUT_ARGUMENTS(handstamp_sessions, handstamp_sessions, IS_ARRAY, 0)
WITHOUT_ARGUMENTS(handstamp_revoke_others, handstamp_revoke_others, IS_LONG, 0)
WITH_KIND(session_csrf_validate, handstamp_csrf_validate, IS_LONG)
WITH_KIND(handstamp_token, handstamp_token, IS_STRING)

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_handstamp_login, 0, 1, IS_VOID, 0)
    ZEND_ARG_TYPE_INFO(0, user, IS_STRING, 0)
    ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, remember, _IS_BOOL, 0, "false")
ZEND_END_ARG_INFO()

/* Rust answers with the earlier user's data if there was one, and otherwise with true. */
static ZEND_NAMED_FUNCTION(log_in)
{
    zend_string *user;
    bool remember = false;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "S|b", &user, &remember) == SUCCESS) {
        ANSWER(handstamp_login(HS_BYTES(user), remember));
    }
    if (Z_TYPE_P(return_value) == IS_STRING) {
        hs_keep_changes(HS_BYTES(Z_STR_P(return_value)));
        zval_ptr_dtor_str(return_value);
        RETVAL_TRUE;
    }
}

static PHP_FUNCTION(handstamp_login)
{
    hs_step_alone(HS_BY_HANDSTAMP, log_in, return_value);
    /* The app's handler must move its data to a new ID itself. */
    if (Z_TYPE_P(return_value) == IS_TRUE && hs_is_guarding()) {
        zend_function *regenerate = zend_hash_str_find_ptr(CG(function_table), ZEND_STRL("session_regenerate_id"));
        if (regenerate) {
            zend_call_known_function(regenerate, NULL, NULL, NULL, 0, NULL, NULL);
        }
    }
    RETVAL_NULL();
}

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_handstamp_logout, 0, 0, IS_VOID, 0)
ZEND_END_ARG_INFO()

static ZEND_NAMED_FUNCTION(log_out)
{
    ZEND_PARSE_PARAMETERS_NONE();
    ANSWER(handstamp_logout());
    if (Z_TYPE_P(return_value) == IS_TRUE) {
        hs_empty_session();
        if (PS(session_status) == php_session_active) {
            php_session_destroy();
        }
    }
    RETVAL_NULL();
}

static PHP_FUNCTION(handstamp_logout)
{
    hs_step_alone(HS_BY_HANDSTAMP, log_out, return_value);
}

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_handstamp_remember, 0, 0, IS_VOID, 0)
    ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, on, _IS_BOOL, 0, "true")
ZEND_END_ARG_INFO()

static PHP_FUNCTION(handstamp_remember)
{
    bool on = true;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "|b", &on) == SUCCESS) {
        ANSWER(handstamp_remember(on));
    }
}

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_handstamp_revoke, 0, 1, _IS_BOOL, 0)
    ZEND_ARG_TYPE_INFO(0, handle, IS_STRING, 0)
ZEND_END_ARG_INFO()

static PHP_FUNCTION(handstamp_revoke)
{
    zend_string *handle;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "S", &handle) == SUCCESS) {
        ANSWER(handstamp_revoke(HS_BYTES(handle)));
    }
}

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_session_destroy, 0, 0, _IS_BOOL, 0)
    ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, delete_now, _IS_BOOL, 0, "false")
ZEND_END_ARG_INFO()

static ZEND_NAMED_FUNCTION(destroy)
{
    RETURN_BOOL(php_session_destroy() == SUCCESS);
}

static PHP_FUNCTION(session_destroy)
{
    bool at_once = false;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "|b", &at_once) == SUCCESS) {
        hs_step_alone(at_once ? HS_BY_DESTROY_AT_ONCE : HS_BY_DESTROY, destroy, return_value);
    }
}

#define ENTRY(name) PHP_FE(name, arginfo_##name)

const zend_function_entry hs_functions[] = {
    ENTRY(session_csrf_status) ENTRY(session_csrf_validate) ENTRY(handstamp_token)
    ENTRY(handstamp_login) ENTRY(handstamp_logout) ENTRY(handstamp_renew) ENTRY(handstamp_remember)
    ENTRY(handstamp_user) ENTRY(handstamp_info) ENTRY(handstamp_require_device_bound)
    ENTRY(handstamp_sessions) ENTRY(handstamp_revoke) ENTRY(handstamp_revoke_others)
    PHP_FE_END
};

/* A new parameter needs a new function; a wrapper would keep the old signature. */
const zend_function_entry hs_replacements[] = {ENTRY(session_destroy) PHP_FE_END};
