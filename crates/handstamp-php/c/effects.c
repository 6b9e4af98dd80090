/* Carrying out what Rust has answered. src/effects.rs lists the effects. */
#include "handstamp.h"

#include "ext/json/php_json.h"
#include "ext/standard/url_scanner_ex.h"
#include "zend_exceptions.h"

static zend_op_array *(*compile_file_as_usual)(zend_file_handle *, int);

static zend_op_array *compile_nothing(zend_file_handle *file, int type)
{
    return NULL;
}

static void stop_script(void)
{
    if (EG(current_execute_data)) {
        if (!EG(exception)) {
            zend_throw_unwind_exit();
        }
    } else if (PG(during_request_startup) && !compile_file_as_usual) {
        /* Under session.auto_start. Bailing out here would end the worker. */
        compile_file_as_usual = zend_compile_file;
        zend_compile_file = compile_nothing;
    }
}

/* An error handler must not run while PHP is halfway through starting a session. */
static struct deferred {
    int level;
    zend_string *message;
} deferred[4];
static size_t deferred_count;
static bool is_starting, has_start_failed;

void hs_effects_reset(void)
{
    if (compile_file_as_usual) {
        zend_compile_file = compile_file_as_usual;
        compile_file_as_usual = NULL;
    }
    is_starting = false;
    deferred_count = 0;
    handstamp_release_all();
}

static void raise_error(int level, zend_string *message)
{
    if (is_starting && deferred_count < sizeof deferred / sizeof *deferred) {
        deferred[deferred_count++] = (struct deferred){level, zend_string_copy(message)};
        return;
    }
    /* Whatever PHP or an error handler printed would send the page's headers too early. */
    bool muted = hs_is_web() && !SG(headers_sent) && !OG(running) && (OG(flags) & PHP_OUTPUT_ACTIVATED)
        && php_output_start_default() == SUCCESS;
    int depth = php_output_get_level();
    php_error_docref(NULL, level, "%s", ZSTR_VAL(message));
    bool exits = EG(exception) && zend_is_unwind_exit(EG(exception));
    if (muted && !exits && php_output_get_level() == depth) {
        php_output_discard();
    }
}

void hs_start_begins(void)
{
    is_starting = true;
    has_start_failed = false;
}

/* `result` is that of session_start(). */
void hs_start_ends(zval *result)
{
    is_starting = false;
    if (has_start_failed) {
        php_session_flush(0);
        ZVAL_FALSE(result);
    }
    while (deferred_count > 0) {
        struct deferred error = deferred[--deferred_count];
        raise_error(error.level, error.message);
        zend_string_release(error.message);
    }
}

static void set_id(zend_string *id)
{
    if (PS(id)) {
        zend_string_release(PS(id));
    }
    PS(id) = zend_string_copy(id);
    PS(send_cookie) = !SG(headers_sent);
    php_session_reset_id();
}

/* PHP's own ID opens nothing, so URLs get ours: from our rewriter, and through SID. */
static void set_url_id(zend_string *pair)
{
    php_url_scanner_reset_session_vars();
    zval *sid = zend_get_constant_str(ZEND_STRL("SID"));
    if (sid) {
        zval_ptr_dtor_str(sid);
        ZVAL_STR_COPY(sid, pair);
    }
}

void hs_empty_session(void)
{
    if (Z_ISREF(PS(http_session_vars)) && Z_TYPE_P(Z_REFVAL(PS(http_session_vars))) == IS_ARRAY) {
        zval *variables = Z_REFVAL(PS(http_session_vars));
        SEPARATE_ARRAY(variables);
        zend_hash_clean(Z_ARRVAL_P(variables));
    }
}

static void close_session(void)
{
    hs_empty_session();
    if (PS(session_status) == php_session_active) {
        php_session_destroy();
    }
}

/* The effects whose bytes PHP wants as a string of its own. */
static void obey_with_text(const HsOrder *order, zval *result)
{
    zend_string *text = zend_string_init(order->bytes.ptr, order->bytes.len, 0);
    switch (order->effect) {
    case HS_EFFECT_RETURN_BYTES:
        if (result) {
            ZVAL_STR_COPY(result, text);
        }
        break;
    case HS_EFFECT_RETURN_JSON:
        if (result) {
            php_json_decode(result, ZSTR_VAL(text), ZSTR_LEN(text), true, 8);
        }
        break;
    case HS_EFFECT_SET_ID: set_id(text); break;
    case HS_EFFECT_SET_URL_ID: set_url_id(text); break;
    case HS_EFFECT_KEEP_CHANGES: hs_keep_changes(HS_BYTES(text)); break;
    case HS_EFFECT_LOG: php_log_err(ZSTR_VAL(text)); break;
    case HS_EFFECT_RAISE: raise_error((int)order->number, text); break;
    case HS_EFFECT_THROW_ERROR: zend_throw_error(NULL, "%s", ZSTR_VAL(text)); break;
    case HS_EFFECT_THROW_VALUE_ERROR: zend_value_error("%s", ZSTR_VAL(text)); break;
    default: break;
    }
    zend_string_release(text);
}

static void obey(const HsOrder *order, zval *result)
{
    switch (order->effect) {
    case HS_EFFECT_CLOSE_SESSION: close_session(); break;
    case HS_EFFECT_REGENERATE_ID: hs_regenerate_id(); break;
    case HS_EFFECT_FAIL_START: has_start_failed = true; break;
    case HS_EFFECT_FAIL_EXIT: EG(exit_status) = 255; break;
    case HS_EFFECT_STOP:
        EG(exit_status) = 255;
        stop_script();
        break;
    case HS_EFFECT_WATCH:
    case HS_EFFECT_UNWATCH:
    case HS_EFFECT_STATUS:
    case HS_EFFECT_DELETE_HEADER:
    case HS_EFFECT_ADD_HEADER:
    case HS_EFFECT_SEND_HEADERS:
    case HS_EFFECT_SEND: hs_output_obey(order); break;
    default: obey_with_text(order, result);
    }
}

void hs_obey(HsOrders orders, zval *result)
{
    for (size_t i = 0; i < orders.len; i++) {
        obey(&orders.ptr[i], result);
    }
    handstamp_release();
}
