/* The request's body on its way in. It passes through Rust before PHP parses it. */
#include "handstamp.h"

#include "rfc1867.h"

static size_t (*sapi_read)(char *, size_t);
static void (*sapi_register_variables)(zval *);
static int (*sapi_end_request)(void);
static __typeof__(php_rfc1867_callback) php_upload_event;
static zif_handler sapi_all_headers, sapi_request_headers;

/* The SAPI counts what the web server has passed, and PHP what it has been given, in one variable. */
static int64_t raw_count;

size_t hs_read_raw_body(char *buffer, size_t size)
{
    volatile size_t filled = 0;
    int64_t given = SG(read_post_bytes);
    SG(read_post_bytes) = raw_count;
    zend_try {
        filled = sapi_read && SG(server_context) ? sapi_read(buffer, size) : 0;
    } zend_end_try();
    raw_count += filled;
    SG(read_post_bytes) = given;
    return filled;
}

static size_t on_read(char *buffer, size_t size)
{
    intptr_t filled = handstamp_read_form(buffer, size);
    return filled < 0 ? sapi_read(buffer, size) : (size_t)filled;
}

/* Apps compare the stated length with that of php://input. */
static void mend_length(zval *stated)
{
    if (Z_TYPE_P(stated) == IS_STRING) {
        uint64_t length = ZEND_STRTOUL(Z_STRVAL_P(stated), NULL, 10);
        uint64_t shorter = length ? handstamp_body_length(length) : 0;
        if (shorter != length) {
            zval_ptr_dtor_str(stated);
            ZVAL_STR(stated, zend_long_to_str((zend_long)shorter));
        }
    }
}

static void on_server_variables(zval *variables)
{
    static const char *const names[] = {"CONTENT_LENGTH", "HTTP_CONTENT_LENGTH"};
    sapi_register_variables(variables);
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        zval *stated = zend_hash_str_find(Z_ARRVAL_P(variables), names[i], strlen(names[i]));
        if (stated) {
            mend_length(stated);
        }
    }
}

static void mend_headers(zval *headers)
{
    zend_string *name;
    zval *value;
    if (Z_TYPE_P(headers) == IS_ARRAY) {
        ZEND_HASH_FOREACH_STR_KEY_VAL(Z_ARRVAL_P(headers), name, value) {
            if (name && zend_string_equals_literal_ci(name, "content-length")) {
                mend_length(value);
            }
        } ZEND_HASH_FOREACH_END();
    }
}

static ZEND_NAMED_FUNCTION(all_headers)
{
    sapi_all_headers(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    mend_headers(return_value);
}

static ZEND_NAMED_FUNCTION(request_headers)
{
    sapi_request_headers(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    mend_headers(return_value);
}

/* PHP opens the session from here, to note an upload's progress. */
static __typeof__(php_rfc1867_callback(0, NULL, NULL)) on_upload_event(unsigned int event, void *data, void **extra)
{
    hs_noted.is_uploading = true;
    if (event == MULTIPART_EVENT_FILE_START) {
        hs_guard_check_upload();
    }
    bool goes_on = php_upload_event(event, data, extra) == SUCCESS;
    hs_noted.is_uploading = false;
    return goes_on ? SUCCESS : FAILURE;
}

/* PHP has read what was left of the body by now. */
static int on_end_of_request(void)
{
    handstamp_forget_body();
    raw_count = 0;
    hs_noted.is_uploading = false;
    return sapi_end_request ? sapi_end_request() : SUCCESS;
}

void hs_body_start(void)
{
    sapi_read = sapi_module.read_post;
    sapi_register_variables = sapi_module.register_server_variables;
    sapi_end_request = sapi_module.deactivate;
    php_upload_event = php_rfc1867_callback;
    if (!hs_is_web() || !sapi_read) {
        return;
    }
    sapi_module.read_post = on_read;
    sapi_module.deactivate = on_end_of_request;
    sapi_module.register_server_variables = sapi_register_variables ? on_server_variables : NULL;
    php_rfc1867_callback = php_upload_event ? on_upload_event : NULL;
    hs_wrap("getallheaders", all_headers, &sapi_all_headers);
    hs_wrap("apache_request_headers", request_headers, &sapi_request_headers);
}

void hs_body_stop(void)
{
    if (sapi_module.read_post == on_read) {
        sapi_module.read_post = sapi_read;
        sapi_module.deactivate = sapi_end_request;
        sapi_module.register_server_variables = sapi_register_variables;
        php_rfc1867_callback = php_upload_event;
    }
}
