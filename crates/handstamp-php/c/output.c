/* The reply's way out. Hooks on the SAPI come after every output buffer, so no app can miss them. */
#include "handstamp.h"

#include "ext/standard/head.h"

static void (*sapi_flush_out)(void *);
static int (*sapi_change_header)(sapi_header_struct *, sapi_header_op_enum, sapi_headers_struct *);
static zif_handler fastcgi_finish, litespeed_finish, apache_virtual, apache_setenv;

/* Whether PHP believes that its headers are sent, and whether it is in flush(). */
static bool headers_due, flushing;

/* In the middle of a step, $_SESSION may be half filled, and would pass for a logout. */
static HsUser stable_user(void)
{
    return hs_is_in_step() ? HS_UNKNOWN_USER : hs_current_user();
}

static bool is_cookie(const sapi_header_struct *header)
{
    size_t length = strcspn(header->header, ":");
    return zend_binary_strcasecmp(header->header, length, ZEND_STRL("Set-Cookie")) == 0;
}

static bool sets_php_cookie(void)
{
    static const char start[] = "Set-Cookie: ";
    HsSlice name = hs_ini(HS_TEXT("session.name")), line;
    size_t end = strlen(start) + name.len;
    for (const void *position = NULL; name.ptr && (line = hs_next_header(&position)).ptr;) {
        if (line.len > end && line.ptr[end] == '=' && memcmp(line.ptr, start, strlen(start)) == 0
            && memcmp(line.ptr + strlen(start), name.ptr, name.len) == 0) {
            return true;
        }
    }
    return false;
}

/* Our cookie is added last, and must not outlive a script's removal of PHP's. */
static int on_header_change(sapi_header_struct *header, sapi_header_op_enum change, sapi_headers_struct *headers)
{
    if (hs_sapi.is_held && !headers_due) {
        if (change == SAPI_HEADER_DELETE_ALL || (change == SAPI_HEADER_DELETE && is_cookie(header))) {
            hs_noted.cookie_removal = sets_php_cookie() ? HS_REMOVAL_REPLACED : HS_REMOVAL_REMOVED;
        } else if (change == SAPI_HEADER_REPLACE && is_cookie(header) && hs_noted.cookie_removal == HS_REMOVAL_NOTHING) {
            hs_noted.cookie_removal = HS_REMOVAL_REPLACED;
        }
    }
    return sapi_change_header ? sapi_change_header(header, change, headers) : SAPI_HEADER_ADD;
}

static int on_headers(sapi_headers_struct *headers)
{
    if (!hs_sapi.is_held) {
        return hs_sapi.send(headers);
    }
    hs_keep_status_line(headers->http_status_line);
    headers_due = true;
    hs_obey(flushing ? handstamp_flush(stable_user()) : handstamp_headers(stable_user()), NULL);
    return SAPI_HEADER_SENT_SUCCESSFULLY;
}

static size_t on_output(const char *bytes, size_t length)
{
    if (!hs_sapi.is_held) {
        return hs_sapi.write(bytes, length);
    }
    hs_obey(handstamp_print((HsSlice){bytes, length}, stable_user()), NULL);
    return length;
}

static void on_flush(void *context)
{
    if (hs_sapi.is_held && headers_due) {
        hs_obey(handstamp_flush(stable_user()), NULL);
    }
    /* Some SAPIs send the headers from here. */
    flushing = true;
    if (sapi_flush_out) {
        sapi_flush_out(context);
    }
    flushing = false;
}

/* For the functions that go past our hooks. Each begins by emptying PHP's buffers, so we do that first. */
static void send_all(HsOrders (*release)(HsUser user))
{
    if (hs_sapi.is_held) {
        php_output_end_all();
        php_header();
    }
    if (hs_sapi.is_held) {
        hs_obey(release(stable_user()), NULL);
    }
}

static ZEND_NAMED_FUNCTION(finish_fastcgi)
{
    send_all(handstamp_end_reply);
    fastcgi_finish(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static ZEND_NAMED_FUNCTION(finish_litespeed)
{
    send_all(handstamp_end_reply);
    litespeed_finish(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

/* These two change the request's variables, which the long way must have read by then. */
static ZEND_NAMED_FUNCTION(set_variable)
{
    hs_obey(handstamp_take_long_way(), NULL);
    apache_setenv(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static ZEND_NAMED_FUNCTION(include_virtual)
{
    hs_obey(handstamp_take_long_way(), NULL);
    send_all(handstamp_drain);
    apache_virtual(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

/* PHP's last write and close come after RSHUTDOWN, so this runs later still. */
void hs_output_end(void)
{
    zend_try {
        hs_obey(handstamp_end_request(), NULL);
    } zend_end_try();
    hs_sapi.is_held = headers_due = flushing = false;
    hs_obey(handstamp_forget_request(), NULL);
    hs_noted.cookie_removal = HS_REMOVAL_NOTHING;
    hs_keep_status_line(NULL);
}

void hs_output_start(void)
{
    hs_sapi.send = sapi_module.send_headers;
    hs_sapi.write = sapi_module.ub_write;
    sapi_flush_out = sapi_module.flush;
    sapi_change_header = sapi_module.header_handler;
    if (hs_sapi.send) {
        sapi_module.send_headers = hs_sapi.hook = on_headers;
        sapi_module.ub_write = on_output;
        sapi_module.flush = on_flush;
        sapi_module.header_handler = on_header_change;
        hs_wrap("fastcgi_finish_request", finish_fastcgi, &fastcgi_finish);
        hs_wrap("litespeed_finish_request", finish_litespeed, &litespeed_finish);
        hs_wrap("virtual", include_virtual, &apache_virtual);
        hs_wrap("apache_setenv", set_variable, &apache_setenv);
    }
}

void hs_output_stop(void)
{
    if (sapi_module.send_headers == on_headers) {
        sapi_module.send_headers = hs_sapi.send;
        sapi_module.ub_write = hs_sapi.write;
        sapi_module.flush = sapi_flush_out;
        sapi_module.header_handler = sapi_change_header;
    }
}
