/* Sending headers and output to the web server, past our own hooks. */
#include "handstamp.h"

struct hs_sapi hs_sapi;
/* PHP frees this once it believes that its headers are sent. */
static char *status_line;

static void delete_header(HsSlice name)
{
    sapi_header_line change = {.line = name.ptr, .line_len = name.len};
    bool sent = SG(headers_sent);
    SG(headers_sent) = false;
    sapi_header_op(SAPI_HEADER_DELETE, &change);
    SG(headers_sent) = sent;
}

/* sapi_header_op would change the status and INI settings, which PHP may have put away by now. */
static void add_header(HsSlice line)
{
    sapi_header_struct header = {estrndup(line.ptr, line.len), line.len};
    if (sapi_module.header_handler(&header, SAPI_HEADER_ADD, &SG(sapi_headers)) & SAPI_HEADER_ADD) {
        zend_llist_add_element(&SG(sapi_headers).headers, &header);
    } else {
        efree(header.header);
    }
}

void hs_keep_status_line(const char *line)
{
    free(status_line);
    status_line = line ? strdup(line) : NULL;
}

static void send_headers_now(void)
{
    /* PHP's built-in server takes the hook away when it serves a file itself. */
    if (sapi_module.send_headers != hs_sapi.hook) {
        return;
    }
    char *own = SG(sapi_headers).http_status_line;
    int flags = OG(flags);
    bool was_held = hs_sapi.is_held;
    SG(sapi_headers).http_status_line = status_line;
    /* FastCGI writes its headers as output, which goes to stdout once PHP's output layer is down. */
    OG(flags) |= PHP_OUTPUT_ACTIVATED;
    hs_sapi.is_held = false;
    hs_sapi.send(&SG(sapi_headers));
    hs_sapi.is_held = was_held;
    OG(flags) = flags;
    SG(sapi_headers).http_status_line = own;
}

void hs_sapi_obey(const HsOrder *order)
{
    switch (order->effect) {
    case HS_EFFECT_HOLD_OUTPUT: hs_sapi.is_held = hs_sapi.send != NULL; break;
    case HS_EFFECT_PASS_OUTPUT: hs_sapi.is_held = false; break;
    case HS_EFFECT_STATUS:
        SG(sapi_headers).http_response_code = (int)order->number;
        hs_keep_status_line(NULL);
        break;
    case HS_EFFECT_DELETE_HEADER: delete_header(order->bytes); break;
    case HS_EFFECT_ADD_HEADER: add_header(order->bytes); break;
    case HS_EFFECT_SEND_HEADERS: send_headers_now(); break;
    case HS_EFFECT_SEND: hs_sapi.write(order->bytes.ptr, order->bytes.len); break;
    default: break;
    }
}
