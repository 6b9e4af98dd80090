/* What Rust may ask of PHP. None of these can bail out. src/facts.rs says what each means. */
#include "handstamp.h"

#include "php_ini.h"
#include <pthread.h>
#include <signal.h>

struct hs_noted hs_noted;
static uint64_t forks;
static bool is_web;

static void count_fork(void)
{
    forks++;
}

void hs_facts_start(void)
{
    static bool is_counting;
    const char *name = sapi_module.name;
    is_web = strcmp(name, "cli") != 0 && strcmp(name, "phpdbg") != 0 && strcmp(name, "embed") != 0;
    if (!is_counting) {
        is_counting = pthread_atfork(NULL, NULL, count_fork) == 0;
    }
}

bool hs_is_web(void)
{
    return is_web;
}

uint64_t hs_forks(void)
{
    return forks;
}

HsStatus hs_status(void)
{
    return (HsStatus){
        .response_code = SG(sapi_headers).http_response_code,
        .headers_sent = SG(headers_sent),
        .is_web = hs_is_web(),
        .has_own_variables = sapi_module.getenv != NULL,
        .uses_cookies = PS(use_cookies),
        .is_uploading = hs_noted.is_uploading,
        .has_open_basedir = PG(open_basedir) && *PG(open_basedir),
        .cookie_removal = hs_noted.cookie_removal,
        .cookie_lifetime = PS(cookie_lifetime),
        .gc_maxlifetime = PS(gc_maxlifetime),
        .ini_changes = hs_noted.ini_changes,
    };
}

HsSlice hs_ini(HsSlice name)
{
    const zend_ini_entry *entry = zend_hash_str_find_ptr(EG(ini_directives), name.ptr, name.len);
    return entry && entry->value ? HS_BYTES(entry->value) : HS_NONE;
}

HsSlice hs_operators_save_path(void)
{
    return HS_TEXT(hs_noted.operators_save_path);
}

bool hs_is_fixed(HsSlice name)
{
    const zend_ini_entry *entry = zend_hash_str_find_ptr(EG(ini_directives), name.ptr, name.len);
    return entry && !(entry->modifiable & ZEND_INI_USER);
}

bool hs_is_within_basedir(const char *path)
{
    /* PHP warns of a path that is too long, even when it is told not to warn. */
    return strlen(path) < MAXPATHLEN - 1 && php_check_open_basedir_ex(path, 0) == 0;
}

static HsSlice string_in(int track, HsSlice name)
{
    const zval *array = &PG(http_globals)[track];
    const zval *value = Z_TYPE_P(array) == IS_ARRAY ? zend_hash_str_find(Z_ARRVAL_P(array), name.ptr, name.len) : NULL;
    return value && Z_TYPE_P(value) == IS_STRING ? HS_BYTES(Z_STR_P(value)) : HS_NONE;
}

/* PHP's built-in server has its variables only in $_SERVER, which is filled on first use. */
void hs_load_server_variables(void)
{
    if (!sapi_module.getenv && hs_is_web()) {
        zend_is_auto_global(ZSTR_KNOWN(ZEND_STR_AUTOGLOBAL_SERVER));
    }
}

HsSlice hs_server(const char *name)
{
    if (!sapi_module.getenv) {
        return string_in(TRACK_VARS_SERVER, HS_TEXT(name));
    }
    const char *value = sapi_module.getenv(name, strlen(name));
    return value ? HS_TEXT(value) : HS_NONE;
}

HsSlice hs_post(HsSlice name)
{
    return string_in(TRACK_VARS_POST, name);
}

HsSlice hs_next_posted(uint32_t *position)
{
    const zval *array = &PG(http_globals)[TRACK_VARS_POST], *value;
    while (Z_TYPE_P(array) == IS_ARRAY && (value = zend_hash_get_current_data_ex(Z_ARRVAL_P(array), position))) {
        zend_hash_move_forward_ex(Z_ARRVAL_P(array), position);
        if (Z_TYPE_P(value) == IS_STRING) {
            return HS_BYTES(Z_STR_P(value));
        }
    }
    return HS_NONE;
}

HsSlice hs_query(HsSlice name)
{
    return string_in(TRACK_VARS_GET, name);
}

HsSlice hs_cookie(HsSlice name)
{
    return string_in(TRACK_VARS_COOKIE, name);
}

bool hs_has_other_value(HsSlice name, HsSlice value)
{
    static const int tracks[] = {TRACK_VARS_GET, TRACK_VARS_POST, TRACK_VARS_COOKIE};
    for (size_t i = 0; i < sizeof tracks / sizeof *tracks; i++) {
        zval *array = &PG(http_globals)[tracks[i]];
        const zval *found = Z_TYPE_P(array) == IS_ARRAY ? zend_symtable_str_find(Z_ARRVAL_P(array), name.ptr, name.len) : NULL;
        if (found && (Z_TYPE_P(found) != IS_STRING || zend_binary_strcmp(Z_STRVAL_P(found), Z_STRLEN_P(found), value.ptr, value.len))) {
            return true;
        }
    }
    return false;
}

HsSlice hs_next_configured(uint32_t *position)
{
    HashTable *configured = php_ini_get_configuration_hash();
    zend_string *name = NULL;
    zend_ulong number;
    while (!name && zend_hash_get_current_key_ex(configured, &name, &number, position) != HASH_KEY_NON_EXISTENT) {
        zend_hash_move_forward_ex(configured, position);
    }
    return name ? HS_BYTES(name) : HS_NONE;
}

HsSlice hs_content_type(void)
{
    const char *type = SG(request_info).content_type;
    return type ? HS_TEXT(type) : HS_NONE;
}

size_t hs_read_input(char *buffer, size_t size)
{
    volatile size_t filled = 0;
    /* PHP's own wrapper: one that a script has put in its place would run PHP code under Rust. */
    php_stream_wrapper *wrapper = zend_hash_str_find_ptr(php_stream_get_url_stream_wrappers_hash_global(), ZEND_STRL("php"));
    zend_try {
        php_stream *body = wrapper ? wrapper->wops->stream_opener(wrapper, "php://input", "rb", 0, NULL, NULL STREAMS_CC) : NULL;
        for (ssize_t got = 1; body && got > 0 && filled < size; filled += MAX(got, 0)) {
            got = php_stream_read(body, buffer + filled, size - filled);
        }
        if (body) {
            php_stream_close(body);
        }
    } zend_end_try();
    return filled;
}

HsSlice hs_next_header(const void **position)
{
    const zend_llist_element *last = *position, *element = last ? last->next : SG(sapi_headers).headers.head;
    *position = element;
    const sapi_header_struct *header = element ? (const sapi_header_struct *)element->data : NULL;
    return header ? (HsSlice){header->header, header->header_len} : HS_NONE;
}

void hs_block_signals(void)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
}
