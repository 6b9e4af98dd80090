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

void hs_effects_reset(void)
{
    if (compile_file_as_usual) {
        zend_compile_file = compile_file_as_usual;
        compile_file_as_usual = NULL;
    }
    handstamp_release_all();
}

static void set_id(zend_string *id)
{
    hs_replace_id(zend_string_copy(id));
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
    case HS_EFFECT_LOG: php_log_err(ZSTR_VAL(text)); break;
    case HS_EFFECT_RAISE: hs_raise((int)order->number, text); break;
    case HS_EFFECT_THROW_ERROR: zend_throw_error(NULL, "%s", ZSTR_VAL(text)); break;
    case HS_EFFECT_THROW_VALUE_ERROR: zend_value_error("%s", ZSTR_VAL(text)); break;
    default: break;
    }
    zend_string_release(text);
}

static void obey(const HsOrder *order, zval *result)
{
    switch (order->effect) {
    case HS_EFFECT_AWAIT_ACCEPTANCE: hs_call.awaits_acceptance = true; break;
    case HS_EFFECT_FAIL_START: hs_call.has_start_failed = true; break;
    case HS_EFFECT_FAIL_EXIT: EG(exit_status) = 255; break;
    case HS_EFFECT_STOP:
        EG(exit_status) = 255;
        stop_script();
        break;
    case HS_EFFECT_HOLD_OUTPUT:
    case HS_EFFECT_PASS_OUTPUT:
    case HS_EFFECT_STATUS:
    case HS_EFFECT_DELETE_HEADER:
    case HS_EFFECT_ADD_HEADER:
    case HS_EFFECT_SEND_HEADERS:
    case HS_EFFECT_SEND: hs_sapi_obey(order); break;
    default: obey_with_text(order, result);
    }
}

static void obey_all(void *subject, zval *result)
{
    const HsOrders *orders = subject;
    for (size_t i = 0; i < orders->len; i++) {
        obey(&orders->ptr[i], result);
    }
    handstamp_release(orders->ptr);
}

void hs_obey(HsOrders orders, zval *result)
{
    if (orders.len > 0) {
        hs_step(HS_BY_OTHER, obey_all, &orders, result);
    }
}
