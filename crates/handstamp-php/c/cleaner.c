/* Debian turns PHP's own garbage collection off, and has a timer remove old session files. That timer asks PHP for the
 * save handler, and does nothing unless it is `files`. But an app can still choose `files`, and adoption leaves the files
 * of visitors who never return. Only root can list their folder, so we cannot remove them, and give the timer its answer. */
#include "handstamp.h"

static zif_handler php_get_all;

static bool is_cleaner(zend_execute_data *execute_data)
{
    const zval *extension = ZEND_NUM_ARGS() == 1 ? ZEND_CALL_ARG(execute_data, 1) : NULL;
    return extension && Z_TYPE_P(extension) == IS_STRING && zend_string_equals_literal(Z_STR_P(extension), "session") &&
           getenv("PHP_INI_SCAN_DIR") && strcmp(zend_get_executed_filename(), "Command line code") == 0;
}

static ZEND_NAMED_FUNCTION(get_all)
{
    php_get_all(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    if (PS(mod) != &hs_save_handler || Z_TYPE_P(return_value) != IS_ARRAY || !is_cleaner(execute_data)) {
        return;
    }
    zval *handler = zend_hash_str_find(Z_ARRVAL_P(return_value), ZEND_STRL("session.save_handler"));
    if (handler && Z_TYPE_P(handler) == IS_ARRAY) {
        add_assoc_string(handler, "local_value", "files");
    }
}

void hs_cleaner_start(void)
{
    if (!hs_is_web()) {
        hs_wrap("ini_get_all", get_all, &php_get_all);
    }
}
