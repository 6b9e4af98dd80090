/* The C half of the extension. It alone calls PHP functions that can bail out, which is a longjmp
 * and must never cross a Rust frame. So Rust answers each call with effects, and C carries them out. */
#ifndef HANDSTAMP_H
#define HANDSTAMP_H

#include "php.h"

#include "SAPI.h"
#include "ext/session/php_session.h"

/* The build writes this from src/boundary, src/effects.rs and src/facts.rs. */
#include "boundary.h"

#if PHP_VERSION_ID < 80100
#error "Handstamp needs PHP 8.1 or later"
#endif
#ifdef ZTS
#error "Handstamp needs a PHP without thread safety (NTS), such as php-fpm"
#endif

#define HS_NONE ((HsSlice){NULL, 0})
#define HS_BYTES(string) ((HsSlice){ZSTR_VAL(string), ZSTR_LEN(string)})
#define HS_TEXT(text) ((HsSlice){text, strlen(text)})

/* facts.c. The other files keep these up to date. */
extern struct hs_noted {
    bool is_uploading;
    HsRemoval cookie_removal;
    uint64_t ini_changes;
} hs_noted;
void hs_facts_start(void);
bool hs_is_web(void);
void hs_load_server_variables(void);

/* effects.c. `result` may be NULL. */
void hs_obey(HsOrders orders, zval *result);
void hs_empty_session(void);
void hs_start_begins(void);
void hs_start_ends(zval *result);
void hs_effects_reset(void);

/* wrap.c */
void hs_wrap(const char *name, zif_handler wrapper, zif_handler *original);

/* body.c */
void hs_body_start(void);
void hs_body_stop(void);

/* output.c */
void hs_output_start(void);
void hs_output_stop(void);
void hs_output_obey(const HsOrder *order);
void hs_output_end(void);

/* user.c */
void hs_user_start(void);
void hs_user_reset(void);
HsSlice hs_current_user(void);
HsSlice hs_user_in_data(void);

/* handover.c */
void hs_keep_changes(HsSlice earlier);

/* calls.c */
enum hs_caller {
    HS_BY_OTHER, HS_BY_START, HS_BY_READ_ONLY_START, HS_BY_REGENERATE, HS_BY_CREATE_ID, HS_BY_COLLECT,
    HS_BY_DESTROY, HS_BY_DESTROY_AT_ONCE,
};
extern struct hs_call {
    enum hs_caller by;
    HsIdSource id_source;
    /* Whether the last start has opened our own handler, has read from it, and has found data. */
    bool was_opened, was_reached, has_found_data;
} hs_call;
void hs_calls_start(void);
void hs_calls_reset(void);
HsAccess hs_access(void);
HsDestruction hs_destruction(void);
void hs_regenerate_id(void);
void hs_destroy_session(bool at_once, INTERNAL_FUNCTION_PARAMETERS);

/* handler.c */
extern const ps_module hs_save_handler;
void hs_handler_reset(void);

/* guard.c */
void hs_guard_step_in(void);
void hs_guard_step_out(void);
void hs_guard_give_way(void);
bool hs_guard_is_guarding(void);
bool hs_guard_wants_restart(void);
void hs_guard_check_upload(void);
void hs_guard_reset(void);

/* protection.c. The obstacle is NULL if the app can be guarded. */
bool hs_is_on(const char *name);
bool hs_guard_is_on(void);
const char *hs_guard_obstacle(void);
void hs_protection_note_start(void);
void hs_protection_show(void);
void hs_protection_reset(void);

/* functions.c */
extern const zend_function_entry hs_functions[];
extern const zend_function_entry hs_replacements[];

/* settings.c */
extern const zend_ini_entry_def *const hs_settings;
const char *hs_operators_handler(void);
void hs_settings_start(void);
void hs_settings_stop(void);

/* late.c */
extern zend_module_entry hs_late_module;

#endif
