/* The extension as PHP loads it. */
#include "handstamp.h"

#include "ext/standard/info.h"
#include "php_main.h"

static bool has_started;
static zend_result (*next_post_startup)(void);

/* By now every extension and the SAPI have registered their functions. */
static zend_result post_startup(void)
{
    has_started = true;
    hs_facts_start();
    hs_settings_start();
    hs_user_start();
    hs_calls_start();
    hs_body_start();
    hs_output_start();
    hs_cleaner_start();
    HsOrders warnings = handstamp_check_settings();
    for (size_t i = 0; i < warnings.len; i++) {
        char *line = zend_strndup(warnings.ptr[i].bytes.ptr, warnings.ptr[i].bytes.len);
        php_log_err(line);
        free(line);
    }
    handstamp_release_all();
    return next_post_startup ? next_post_startup() : SUCCESS;
}

static PHP_MINIT_FUNCTION(handstamp)
{
    zend_register_ini_entries(hs_settings(), module_number);
    /* INVALID is the one that PHP takes for false. */
    REGISTER_LONG_CONSTANT("SESSION_CSRF_INVALID", 0, CONST_CS | CONST_PERSISTENT);
    REGISTER_LONG_CONSTANT("SESSION_CSRF_VALID", 1, CONST_CS | CONST_PERSISTENT);
    REGISTER_LONG_CONSTANT("SESSION_CSRF_DISABLED", 2, CONST_CS | CONST_PERSISTENT);
    REGISTER_LONG_CONSTANT("SESSION_CSRF_POST", 1, CONST_CS | CONST_PERSISTENT);
    REGISTER_LONG_CONSTANT("SESSION_CSRF_GET", 2, CONST_CS | CONST_PERSISTENT);
    zend_hash_str_del(CG(function_table), ZEND_STRL("session_destroy"));
    /* PHP tells its own functions from a script's by position, which a gap in the table would shift. */
    zend_hash_rehash(CG(function_table));
    next_post_startup = zend_post_startup_cb;
    zend_post_startup_cb = post_startup;
    if (zend_register_functions(NULL, hs_replacements, NULL, MODULE_PERSISTENT) == FAILURE) {
        return FAILURE;
    }
    return php_session_register_module(&hs_save_handler);
}

static PHP_MSHUTDOWN_FUNCTION(handstamp)
{
    /* Apache starts PHP again in the same process, at each reload. */
    if (has_started) {
        handstamp_stop();
        hs_output_stop();
        hs_body_stop();
        hs_settings_stop();
        has_started = false;
    }
    UNREGISTER_INI_ENTRIES();
    return SUCCESS;
}

static ZEND_MODULE_POST_ZEND_DEACTIVATE_D(handstamp)
{
    hs_output_end();
    hs_user_reset();
    hs_handler_reset();
    hs_guard_reset();
    hs_protection_reset();
    hs_effects_reset();
    hs_step_reset();
    return SUCCESS;
}

static PHP_MINFO_FUNCTION(handstamp)
{
    php_info_print_table_start();
    php_info_print_table_row(2, "Handstamp version", HS_VERSION);
    hs_protection_show();
    php_info_print_table_row(2, "Stores", "SQLite, Redis, Valkey, PostgreSQL");
    php_info_print_table_end();
    DISPLAY_INI_ENTRIES();
}

static const zend_module_dep dependencies[] = {ZEND_MOD_REQUIRED("session") ZEND_MOD_END};

static zend_module_entry entry = {
    STANDARD_MODULE_HEADER_EX, NULL, dependencies, "handstamp", hs_functions,
    PHP_MINIT(handstamp), PHP_MSHUTDOWN(handstamp), NULL, NULL, PHP_MINFO(handstamp), HS_VERSION,
    NO_MODULE_GLOBALS, ZEND_MODULE_POST_ZEND_DEACTIVATE_N(handstamp), STANDARD_MODULE_PROPERTIES_EX,
};

void *hs_module(void)
{
    return php_get_module_initialized() && !has_started ? &hs_late_module : &entry;
}
