/* Wrappers around PHP's session functions. Each is a step, and tells the save handler and the guard who is calling. */
#include "handstamp.h"

static zif_handler php_start, php_regenerate, php_create_id, php_gc, php_reset, php_set_handler;
static zif_handler php_write_close, php_commit, php_abort, php_encode, php_decode;
static zend_result (*php_begin_request)(INIT_FUNC_ARGS), (*php_end_request)(SHUTDOWN_FUNC_ARGS);

/* PHP's serializers walk through $_SESSION while a script's __sleep() may make it grow. A second reference to the array
 * makes such a script change a copy. */
#define WITH_SESSION_HELD(statement) \
    do { \
        zval held; \
        ZVAL_COPY_DEREF(&held, &PS(http_session_vars)); \
        statement; \
        zval_ptr_dtor(&held); \
    } while (0)

/* Rust answers true if the script may see what was read, and false or an ID whose data must go if PHP is to start again. */
static bool wants_restart(void)
{
    bool is_misled = PS(mod) == hs_call.guard && hs_call.stance == HS_MISLED;
    bool asks = !is_misled && (hs_is_guarding() || hs_call.awaits_acceptance);
    zval answer;
    ZVAL_BOOL(&answer, !is_misled);
    hs_call.awaits_acceptance = false;
    if (asks) {
        ZVAL_NULL(&answer);
        hs_obey(handstamp_started(hs_user_in_data()), &answer);
    }
    if (Z_TYPE(answer) == IS_STRING) {
        hs_guard_delete(Z_STR(answer));
        zval_ptr_dtor_str(&answer);
        ZVAL_FALSE(&answer);
    }
    if (Z_TYPE(answer) != IS_TRUE) {
        /* Even a script that has been stopped has shutdown functions, which must not see the data. */
        hs_empty_session();
        php_session_flush(0);
    }
    return Z_TYPE(answer) == IS_FALSE;
}

/* Starts again for as long as Rust turns down what was read. */
static void start_until_accepted(zend_string *preset, zval *result)
{
    while (Z_TYPE_P(result) == IS_TRUE && wants_restart()) {
        hs_replace_id(preset ? zend_string_copy(preset) : NULL);
        ZVAL_BOOL(result, php_session_start() == SUCCESS && PS(session_status) == php_session_active);
        if (hs_call.by == HS_BY_READ_ONLY_START) {
            php_session_flush(0);
        }
    }
    if (preset) {
        zend_string_release(preset);
    }
}

static ZEND_NAMED_FUNCTION(start_now)
{
    zend_string *preset = PS(id) ? zend_string_copy(PS(id)) : NULL;
    hs_call.was_reached = hs_call.has_start_failed = hs_call.awaits_acceptance = false;
    hs_call.is_preset = preset != NULL;
    hs_guard_step_in();
    php_start(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    start_until_accepted(preset, return_value);
    hs_call.is_preset = false;
    if (Z_TYPE_P(return_value) == IS_TRUE) {
        hs_protection_note_start();
    }
    if (hs_call.has_start_failed) {
        php_session_flush(0);
        RETVAL_FALSE;
    }
}

static ZEND_NAMED_FUNCTION(start)
{
    zval *options = ZEND_NUM_ARGS() ? ZEND_CALL_ARG(execute_data, 1) : NULL;
    zval *flag = options && Z_TYPE_P(options) == IS_ARRAY ? zend_hash_str_find(Z_ARRVAL_P(options), ZEND_STRL("read_and_close")) : NULL;
    bool reads = flag && Z_TYPE_P(flag) != IS_OBJECT && zval_get_long(flag);
    if (PS(session_status) == php_session_active) {
        php_start(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    } else {
        hs_step_alone(reads ? HS_BY_READ_ONLY_START : HS_BY_START, start_now, return_value);
    }
}

/* Answers a browser's registration of its key or its request for a proof, and says whether it did. */
static bool answer_binding(void)
{
    const char *query = SG(request_info).query_string;
    zval answer;
    ZVAL_NULL(&answer);
    if (!query || !strstr(query, "handstamp-re") || !hs_is_web() || hs_is_switched("handstamp.bind_to_device", false)) {
        return false;
    }
    hs_load_server_variables();
    hs_obey(handstamp_answer_binding(), &answer);
    return Z_TYPE(answer) != IS_FALSE;
}

static void start_by_itself(void *nothing, zval *started)
{
    hs_guard_step_in();
    ZVAL_BOOL(started, php_session_start() == SUCCESS);
    start_until_accepted(NULL, started);
    hs_protection_note_start();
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
        hs_step(HS_BY_START, start_by_itself, NULL, &started);
    }
    return result;
}

static void end_request_now(void *subject, zval *nothing)
{
    const int *arguments = subject;
    WITH_SESSION_HELD(php_end_request(arguments[0], arguments[1]));
}

/* PHP writes a session that is still open from here. */
static zend_result on_end_of_request(SHUTDOWN_FUNC_ARGS)
{
    hs_step(HS_BY_OTHER, end_request_now, (int[]){type, module_number}, NULL);
    return SUCCESS;
}

/* It reads anew, and may have waited for the handler's lock like any start. */
static ZEND_NAMED_FUNCTION(reset_now)
{
    php_reset(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    if (Z_TYPE_P(return_value) == IS_TRUE && PS(id) && PS(session_status) == php_session_active) {
        start_until_accepted(zend_string_copy(PS(id)), return_value);
    }
}

static ZEND_NAMED_FUNCTION(regenerate_now)
{
    bool deletes = ZEND_NUM_ARGS() && zend_is_true(ZEND_CALL_ARG(execute_data, 1));
    HsOldSession old = deletes ? HS_OLD_SESSION_DELETE : HS_OLD_SESSION_KEEP;
    WITH_SESSION_HELD(php_regenerate(INTERNAL_FUNCTION_PARAM_PASSTHRU));
    if (Z_TYPE_P(return_value) == IS_TRUE && PS(id) && (hs_is_guarding() || hs_call.was_reached)) {
        hs_obey(handstamp_regenerated(HS_BYTES(PS(id)), old), NULL);
    }
}

static ZEND_NAMED_FUNCTION(write_now)
{
    WITH_SESSION_HELD(php_write_close(INTERNAL_FUNCTION_PARAM_PASSTHRU));
}

static ZEND_NAMED_FUNCTION(encode_now)
{
    WITH_SESSION_HELD(php_encode(INTERNAL_FUNCTION_PARAM_PASSTHRU));
}

/* PHP would take the guard for the handler that SessionHandler is to call. */
static ZEND_NAMED_FUNCTION(set_handler_now)
{
    hs_guard_step_out();
    php_set_handler(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static ZEND_NAMED_FUNCTION(set_handler)
{
    hs_step_alone(HS_BY_OTHER, set_handler_now, return_value);
}

/* Without an open session, PHP's own function changes nothing and says so. */
#define ON_OPEN_SESSION(name, by, work, original) \
    static ZEND_NAMED_FUNCTION(name) \
    { \
        if (PS(session_status) == php_session_active) { \
            hs_step_alone(by, work, return_value); \
        } else { \
            original(INTERNAL_FUNCTION_PARAM_PASSTHRU); \
        } \
    }

ON_OPEN_SESSION(reset, HS_BY_OTHER, reset_now, php_reset)
ON_OPEN_SESSION(regenerate, HS_BY_REGENERATE, regenerate_now, php_regenerate)
ON_OPEN_SESSION(collect, HS_BY_COLLECT, php_gc, php_gc)
ON_OPEN_SESSION(write_close, HS_BY_OTHER, write_now, php_write_close)
ON_OPEN_SESSION(commit, HS_BY_OTHER, write_now, php_commit)
ON_OPEN_SESSION(abort_session, HS_BY_OTHER, php_abort, php_abort)

/* Save handlers call these three, so they may be part of another step. */
static ZEND_NAMED_FUNCTION(encode)
{
    hs_step_within(HS_BY_OTHER, encode_now, return_value);
}

static ZEND_NAMED_FUNCTION(decode)
{
    hs_step_within(HS_BY_OTHER, php_decode, return_value);
}

static ZEND_NAMED_FUNCTION(create_id)
{
    hs_step_within(HS_BY_CREATE_ID, php_create_id, return_value);
    if (Z_TYPE_P(return_value) == IS_STRING) {
        /* A save handler's create_sid is not the app asking for a new session. */
        HsMaker maker = PS(in_save_handler) ? HS_MAKER_PHP : HS_MAKER_SCRIPT;
        hs_obey(handstamp_id_made(HS_BYTES(Z_STR_P(return_value)), maker, 0), NULL);
    }
}

void hs_calls_start(void)
{
    zend_module_entry *session = zend_hash_str_find_ptr(&module_registry, ZEND_STRL("session"));
    /* The entry may have outlived a reload of Apache. */
    if (session->request_startup_func != on_request) {
        php_begin_request = session->request_startup_func;
        php_end_request = session->request_shutdown_func;
        session->request_startup_func = on_request;
        session->request_shutdown_func = on_end_of_request;
    }
    hs_wrap("session_start", start, &php_start);
    hs_wrap("session_regenerate_id", regenerate, &php_regenerate);
    hs_wrap("session_create_id", create_id, &php_create_id);
    hs_wrap("session_reset", reset, &php_reset);
    hs_wrap("session_gc", collect, &php_gc);
    hs_wrap("session_set_save_handler", set_handler, &php_set_handler);
    hs_wrap("session_write_close", write_close, &php_write_close);
    hs_wrap("session_commit", commit, &php_commit);
    hs_wrap("session_abort", abort_session, &php_abort);
    hs_wrap("session_encode", encode, &php_encode);
    hs_wrap("session_decode", decode, &php_decode);
}
