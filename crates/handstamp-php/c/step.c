/* Steps: the stretches in which PHP's session is being changed, by PHP or by us.
 *
 * A script's code can run in the middle of one, as a destructor, an error handler, a save handler or an output
 * callback. If it closed or restarted the session there, the step would go on with freed memory. So everything that
 * changes the session runs through hs_step_alone, and fails while another step is under way. */
#include "handstamp.h"

#include "zend_exceptions.h"

struct hs_call hs_call = {.by = HS_BY_OTHER};
static bool is_in_step;

/* Our own errors wait for the end of the step, so that their handlers may use the session. */
static struct error {
    int level;
    zend_string *message;
} waiting[8];
static size_t waiting_count;

bool hs_is_in_step(void)
{
    return is_in_step || PS(in_save_handler);
}

static void raise_now(struct error error)
{
    /* Whatever PHP or an error handler printed would send the page's headers too early. */
    bool muted = hs_is_web() && !SG(headers_sent) && !OG(running) && (OG(flags) & PHP_OUTPUT_ACTIVATED)
        && php_output_start_default() == SUCCESS;
    int depth = php_output_get_level();
    php_error_docref(NULL, error.level, "%s", ZSTR_VAL(error.message));
    zend_string_release(error.message);
    bool exits = EG(exception) && zend_is_unwind_exit(EG(exception));
    if (muted && !exits && php_output_get_level() == depth) {
        php_output_discard();
    }
}

void hs_raise(int level, zend_string *message)
{
    if (waiting_count < sizeof waiting / sizeof *waiting) {
        waiting[waiting_count++] = (struct error){level, zend_string_copy(message)};
    } else {
        php_log_err(ZSTR_VAL(message));
    }
}

void hs_step(enum hs_caller by, hs_work *work, void *subject, zval *result)
{
    if (is_in_step) {
        work(subject, result);
        return;
    }
    is_in_step = true;
    hs_call.by = by;
    zend_try {
        work(subject, result);
    } zend_catch {
        /* Shutdown functions still run after a fatal error, and PHP still writes the session. */
        is_in_step = false;
        hs_call.by = HS_BY_OTHER;
        zend_bailout();
    } zend_end_try();
    is_in_step = false;
    hs_call.by = HS_BY_OTHER;
    while (waiting_count > 0) {
        struct error first = waiting[0];
        memmove(waiting, waiting + 1, --waiting_count * sizeof *waiting);
        raise_now(first);
    }
}

static void call_function(void *function, zval *result)
{
    (*(zif_handler *)function)(EG(current_execute_data), result);
}

void hs_step_within(enum hs_caller by, zif_handler function, zval *result)
{
    hs_step(by, call_function, &function, result);
}

void hs_step_alone(enum hs_caller by, zif_handler function, zval *result)
{
    static const char why[] = "cannot be called while the session is being opened, saved or ended";
    if (!hs_is_in_step()) {
        hs_step_within(by, function, result);
    } else if (by == HS_BY_HANDSTAMP) {
        zend_throw_error(NULL, "%s() %s", get_active_function_name(), why);
    } else {
        php_error_docref(NULL, E_WARNING, "This %s", why);
        ZVAL_FALSE(result);
    }
}

/* The array is taken out before it is freed, since its destructors may write to $_SESSION. */
void hs_empty_session(void)
{
    if (Z_ISREF(PS(http_session_vars)) && Z_TYPE_P(Z_REFVAL(PS(http_session_vars))) == IS_ARRAY) {
        zval old;
        ZVAL_COPY_VALUE(&old, Z_REFVAL(PS(http_session_vars)));
        array_init(Z_REFVAL(PS(http_session_vars)));
        zval_ptr_dtor(&old);
    }
}

/* Takes over the reference. `id` may be NULL. */
void hs_replace_id(zend_string *id)
{
    if (PS(id)) {
        zend_string_release(PS(id));
    }
    PS(id) = id;
}

/* PHP frees the request's strings itself. */
void hs_step_reset(void)
{
    hs_call = (struct hs_call){.by = HS_BY_OTHER};
    is_in_step = false;
    waiting_count = 0;
}

HsDestruction hs_destruction(void)
{
    return hs_call.by == HS_BY_DESTROY        ? HS_DESTRUCTION_ASKED
        : hs_call.by == HS_BY_DESTROY_AT_ONCE ? HS_DESTRUCTION_AT_ONCE
                                              : HS_DESTRUCTION_INCIDENTAL;
}

HsOpening hs_opening(void)
{
    return (HsOpening){
        .is_writable = hs_call.by != HS_BY_READ_ONLY_START,
        .is_preset = hs_call.is_preset,
        .is_wrapped = hs_call.by == HS_BY_START || hs_call.by == HS_BY_READ_ONLY_START,
    };
}

bool hs_is_guarding(void)
{
    return hs_call.stance == HS_GUARDING && PS(mod) == hs_call.guard;
}
