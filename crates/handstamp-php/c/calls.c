/* Wrappers around PHP's session functions. They tell the save handler and the guard who is calling. */
#include "handstamp.h"

struct hs_call hs_call;

static zif_handler php_start, php_regenerate, php_create_id, php_gc, php_reset, php_set_handler;
static zend_result (*php_begin_request)(INIT_FUNC_ARGS);

static void call_as(enum hs_caller who, zif_handler function, INTERNAL_FUNCTION_PARAMETERS)
{
    hs_call.by = who;
    zend_try {
        function(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    } zend_catch {
        /* PHP still writes the session after a fatal error. */
        hs_call.by = HS_BY_OTHER;
        zend_bailout();
    } zend_end_try();
    hs_call.by = HS_BY_OTHER;
}

/* Starts again for as long as the guard turns down what the app's handler has read. */
static void start_until_accepted(zend_string *preset, zval *result)
{
    while (Z_TYPE_P(result) == IS_TRUE && hs_guard_wants_restart()) {
        if (PS(id)) {
            zend_string_release(PS(id));
        }
        PS(id) = preset ? zend_string_copy(preset) : NULL;
        ZVAL_BOOL(result, php_session_start() == SUCCESS && PS(session_status) == php_session_active);
        if (hs_call.by == HS_BY_READ_ONLY_START) {
            php_session_flush(0);
        }
    }
}

static ZEND_NAMED_FUNCTION(start_guarded)
{
    zend_string *preset = PS(id) ? zend_string_copy(PS(id)) : NULL;
    hs_guard_step_in();
    php_start(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    start_until_accepted(preset, return_value);
    if (preset) {
        zend_string_release(preset);
    }
}

static ZEND_NAMED_FUNCTION(start)
{
    zval *options = ZEND_NUM_ARGS() ? ZEND_CALL_ARG(execute_data, 1) : NULL;
    zval *flag = options && Z_TYPE_P(options) == IS_ARRAY ? zend_hash_str_find(Z_ARRVAL_P(options), ZEND_STRL("read_and_close")) : NULL;
    if (PS(session_status) == php_session_active) {
        php_start(INTERNAL_FUNCTION_PARAM_PASSTHRU);
        return;
    }
    hs_call.was_reached = false;
    hs_call.id_source = PS(id) ? HS_ID_SOURCE_PRESET : HS_ID_SOURCE_FOUND;
    hs_start_begins();
    call_as(flag && zval_get_long(flag) ? HS_BY_READ_ONLY_START : HS_BY_START, start_guarded, INTERNAL_FUNCTION_PARAM_PASSTHRU);
    hs_call.id_source = HS_ID_SOURCE_FOUND;
    if (Z_TYPE_P(return_value) == IS_TRUE) {
        hs_protection_note_start();
    }
    hs_start_ends(return_value);
}

/* Answers a browser's registration of its key or its request for a proof, and says whether it did. */
static bool answer_binding(void)
{
    const char *query = SG(request_info).query_string;
    zval answer;
    ZVAL_NULL(&answer);
    if (!query || !strstr(query, "handstamp-re") || !hs_is_web() || !hs_is_on("handstamp.bind_to_device")) {
        return false;
    }
    hs_load_server_variables();
    hs_obey(handstamp_answer_binding(), &answer);
    return Z_TYPE(answer) != IS_FALSE;
}

/* session.auto_start goes past session_start(), so it is done here: behind the guard, and not for our own requests. */
static zend_result on_request(INIT_FUNC_ARGS)
{
    zval started;
    bool starts = PS(auto_start);
    handstamp_begin_request();
    PS(auto_start) = false;
    zend_result result = php_begin_request(INIT_FUNC_ARGS_PASSTHRU);
    PS(auto_start) = starts;
    if (!answer_binding() && starts && PS(session_status) == php_session_none) {
        hs_guard_step_in();
        ZVAL_BOOL(&started, php_session_start() == SUCCESS);
        start_until_accepted(NULL, &started);
        hs_protection_note_start();
    }
    return result;
}

/* It reads anew, and may have waited for the handler's lock like any start. */
static ZEND_NAMED_FUNCTION(reset)
{
    php_reset(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    if (Z_TYPE_P(return_value) == IS_TRUE && PS(id) && PS(session_status) == php_session_active) {
        zend_string *id = zend_string_copy(PS(id));
        start_until_accepted(id, return_value);
        zend_string_release(id);
    }
}

static ZEND_NAMED_FUNCTION(regenerate)
{
    bool deletes = ZEND_NUM_ARGS() && zend_is_true(ZEND_CALL_ARG(execute_data, 1));
    HsOldSession old = deletes ? HS_OLD_SESSION_DELETE : HS_OLD_SESSION_KEEP;
    call_as(HS_BY_REGENERATE, php_regenerate, INTERNAL_FUNCTION_PARAM_PASSTHRU);
    if (Z_TYPE_P(return_value) == IS_TRUE && hs_guard_is_guarding()) {
        hs_obey(handstamp_guard_regenerated(HS_BYTES(PS(id)), old), NULL);
    } else if (Z_TYPE_P(return_value) == IS_TRUE && hs_call.was_reached) {
        hs_obey(handstamp_regenerated(HS_BYTES(PS(id)), old), NULL);
    }
}

void hs_regenerate_id(void)
{
    zend_function *function = zend_hash_str_find_ptr(CG(function_table), ZEND_STRL("session_regenerate_id"));
    if (function) {
        zend_call_known_function(function, NULL, NULL, NULL, 0, NULL, NULL);
    }
}

static ZEND_NAMED_FUNCTION(create_id)
{
    /* A save handler's create_sid may call this, and that is not the app asking for a new session. */
    if (PS(in_save_handler) || hs_call.by != HS_BY_OTHER) {
        php_create_id(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    } else {
        call_as(HS_BY_CREATE_ID, php_create_id, INTERNAL_FUNCTION_PARAM_PASSTHRU);
    }
    if (Z_TYPE_P(return_value) == IS_STRING) {
        HsMaker maker = PS(in_save_handler) ? HS_MAKER_PHP : HS_MAKER_SCRIPT;
        hs_obey(handstamp_id_made(HS_BYTES(Z_STR_P(return_value)), maker), NULL);
    }
}

static ZEND_NAMED_FUNCTION(collect)
{
    call_as(HS_BY_COLLECT, php_gc, INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

/* PHP would take the guard for the handler that SessionHandler is to call. */
static ZEND_NAMED_FUNCTION(set_handler)
{
    hs_guard_step_out();
    php_set_handler(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static ZEND_NAMED_FUNCTION(destroy)
{
    RETURN_BOOL(php_session_destroy() == SUCCESS);
}

void hs_destroy_session(bool at_once, INTERNAL_FUNCTION_PARAMETERS)
{
    call_as(at_once ? HS_BY_DESTROY_AT_ONCE : HS_BY_DESTROY, destroy, INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

HsDestruction hs_destruction(void)
{
    return hs_call.by == HS_BY_DESTROY        ? HS_DESTRUCTION_ASKED
        : hs_call.by == HS_BY_DESTROY_AT_ONCE ? HS_DESTRUCTION_AT_ONCE
                                              : HS_DESTRUCTION_INCIDENTAL;
}

HsAccess hs_access(void)
{
    return hs_call.by == HS_BY_READ_ONLY_START ? HS_ACCESS_READ : HS_ACCESS_WRITE;
}

void hs_calls_start(void)
{
    zend_module_entry *session = zend_hash_str_find_ptr(&module_registry, ZEND_STRL("session"));
    /* The entry may have outlived a reload of Apache. */
    if (session->request_startup_func != on_request) {
        php_begin_request = session->request_startup_func;
        session->request_startup_func = on_request;
    }
    hs_wrap("session_start", start, &php_start);
    hs_wrap("session_regenerate_id", regenerate, &php_regenerate);
    hs_wrap("session_create_id", create_id, &php_create_id);
    hs_wrap("session_reset", reset, &php_reset);
    hs_wrap("session_gc", collect, &php_gc);
    hs_wrap("session_set_save_handler", set_handler, &php_set_handler);
    hs_calls_reset();
}

void hs_calls_reset(void)
{
    hs_call = (struct hs_call){.by = HS_BY_OTHER, .id_source = HS_ID_SOURCE_FOUND};
}
