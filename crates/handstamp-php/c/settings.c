/* The INI settings, and what happens when one changes. docs/reference/php.md has their meaning. */
#include "handstamp.h"

#include "php_main.h"

/* Core's php/table.rs lists them. PHP may keep pointers into this. */
const zend_ini_entry_def *hs_settings(void)
{
    static zend_ini_entry_def entries[64];
    HsSetting setting;
    for (size_t i = 0; i + 1 < sizeof entries / sizeof *entries && !entries[i].name && (setting = handstamp_setting(i)).name.ptr; i++) {
        entries[i] = (zend_ini_entry_def){
            .name = zend_strndup(setting.name.ptr, setting.name.len),
            .name_length = setting.name.len,
            .value = zend_strndup(setting.value.ptr, setting.value.len),
            .value_length = setting.value.len,
            .modifiable = PHP_INI_SYSTEM | (setting.in_folders ? PHP_INI_PERDIR : 0) | (setting.in_scripts ? PHP_INI_USER : 0),
        };
    }
    return entries;
}

/* PHP's own checks of the settings that we watch. */
static HashTable checks;
/* The settings whose present value came from .htaccess or .user.ini. */
static HashTable from_folder;
static int (*sapi_begin_request)(void);

static void note_operators(const zend_string *name, const zend_string *value)
{
    char **kept = zend_string_equals_literal(name, "session.save_path") ? &hs_noted.operators_save_path
        : zend_string_equals_literal(name, "session.save_handler")      ? &hs_noted.operators_handler
                                                                        : NULL;
    const char *text = value ? ZSTR_VAL(value) : "";
    if (kept && (!*kept || strcmp(*kept, text) != 0)) {
        pefree(*kept, true);
        *kept = pestrdup(text, true);
    }
}

static HsAuthor author_at(int stage)
{
    if (stage == ZEND_INI_STAGE_RUNTIME) {
        return HS_AUTHOR_SCRIPT;
    }
    return stage == ZEND_INI_STAGE_HTACCESS ? HS_AUTHOR_FOLDER : HS_AUTHOR_OPERATOR;
}

static bool may_set(zend_string *name, zend_string *value, HsAuthor author)
{
    zval verdict;
    ZVAL_BOOL(&verdict, author == HS_AUTHOR_OPERATOR);
    if (author != HS_AUTHOR_OPERATOR) {
        hs_obey(handstamp_may_set(HS_BYTES(name), value ? HS_BYTES(value) : HS_NONE, author), &verdict);
    }
    return Z_TYPE(verdict) == IS_TRUE;
}

static ZEND_INI_MH(on_change)
{
    ZEND_INI_MH((*check)) = zend_hash_find_ptr(&checks, entry->name);
    if (!may_set(entry->name, new_value, author_at(stage))) {
        return FAILURE;
    }
    /* Counting changes spares each request from reading all the settings. */
    hs_noted.ini_changes++;
    bool is_handler = zend_string_equals_literal(entry->name, "session.save_handler");
    if (is_handler) {
        hs_guard_step_out();
    }
    bool is_accepted = !check || check(entry, new_value, mh_arg1, mh_arg2, mh_arg3, stage) == SUCCESS;
    /* The handler can be one of the options of session_start(). */
    if (is_handler && (hs_call.by == HS_BY_START || hs_call.by == HS_BY_READ_ONLY_START)) {
        hs_guard_step_in();
    }
    if (!is_accepted) {
        return FAILURE;
    }
    if (author_at(stage) == HS_AUTHOR_OPERATOR) {
        note_operators(entry->name, new_value);
    }
    if (stage == ZEND_INI_STAGE_HTACCESS) {
        zend_hash_update_ptr(&from_folder, entry->name, entry);
    } else {
        zend_hash_del(&from_folder, entry->name);
    }
    if (zend_string_equals_literal(entry->name, "session.save_path")) {
        handstamp_save_path_set(author_at(stage));
    }
    return SUCCESS;
}

/* Apache applies .htaccess before the php_admin_value of a <Location>, so those values are set again. */
static int on_apache_request(void)
{
    HashTable values;
    zend_ini_entry *entry;
    zend_string *name;
    zval *value, copy;
    zend_hash_init(&values, 8, NULL, ZVAL_PTR_DTOR, false);
    ZEND_HASH_FOREACH_PTR(&from_folder, entry) {
        ZVAL_STR_COPY(&copy, entry->value ? entry->value : ZSTR_EMPTY_ALLOC());
        zend_hash_update(&values, entry->name, &copy);
    } ZEND_HASH_FOREACH_END();
    ZEND_HASH_FOREACH_STR_KEY(&values, name) {
        zend_restore_ini_entry(name, ZEND_INI_STAGE_DEACTIVATE);
    } ZEND_HASH_FOREACH_END();
    ZEND_HASH_FOREACH_STR_KEY_VAL(&values, name, value) {
        zend_alter_ini_entry(name, Z_STR_P(value), ZEND_INI_PERDIR, ZEND_INI_STAGE_HTACCESS);
    } ZEND_HASH_FOREACH_END();
    zend_hash_destroy(&values);
    return sapi_begin_request ? sapi_begin_request() : SUCCESS;
}

static ZEND_INI_DISP(show_save_path)
{
    zend_string *value = type == ZEND_INI_DISPLAY_ORIG && ini_entry->modified ? ini_entry->orig_value : ini_entry->value;
    if (!value || !ZSTR_LEN(value)) {
        PUTS(sapi_module.phpinfo_as_text ? "no value" : "<i>no value</i>");
        return;
    }
    zval shown;
    ZVAL_EMPTY_STRING(&shown);
    hs_obey(handstamp_redact(HS_BYTES(value)), &shown);
    if (sapi_module.phpinfo_as_text) {
        PHPWRITE(Z_STRVAL(shown), Z_STRLEN(shown));
    } else {
        php_html_puts(Z_STRVAL(shown), Z_STRLEN(shown));
    }
    zval_ptr_dtor_str(&shown);
}

void hs_settings_start(void)
{
    zend_ini_entry *setting;
    zend_hash_init(&checks, 64, NULL, NULL, true);
    zend_hash_init(&from_folder, 8, NULL, NULL, true);
    sapi_begin_request = sapi_module.activate;
    if (strcmp(sapi_module.name, "apache2handler") == 0) {
        sapi_module.activate = on_apache_request;
    }
    ZEND_HASH_FOREACH_PTR(EG(ini_directives), setting) {
        const char *name = ZSTR_VAL(setting->name);
        if (strncmp(name, ZEND_STRL("session.")) == 0 || strncmp(name, ZEND_STRL("handstamp.")) == 0) {
            if (setting->on_modify) {
                zend_hash_add_ptr(&checks, setting->name, (void *)setting->on_modify);
            }
            setting->on_modify = on_change;
            note_operators(setting->name, setting->value);
        }
        if (strcmp(name, "session.save_path") == 0 || strcmp(name, "handstamp.store") == 0) {
            setting->displayer = show_save_path;
        }
    } ZEND_HASH_FOREACH_END();
}

void hs_settings_stop(void)
{
    zend_ini_entry *setting;
    ZEND_HASH_FOREACH_PTR(EG(ini_directives), setting) {
        if (setting->on_modify == on_change) {
            setting->on_modify = zend_hash_find_ptr(&checks, setting->name);
        }
    } ZEND_HASH_FOREACH_END();
    sapi_module.activate = sapi_begin_request;
    zend_hash_destroy(&checks);
    zend_hash_destroy(&from_folder);
}
