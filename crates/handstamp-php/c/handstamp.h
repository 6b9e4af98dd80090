/* The C half of the extension. It alone calls PHP functions that can bail out, which is a longjmp
 * and must never cross a Rust frame. So Rust answers each call with effects, and C carries them out.
 *
 * Each file uses only those that are declared before it here. */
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
#define HS_UNKNOWN_USER ((HsUser){.sighting = HS_SIGHTING_UNKNOWN})
#define HS_BYTES(string) ((HsSlice){ZSTR_VAL(string), ZSTR_LEN(string)})
#define HS_TEXT(text) ((HsSlice){text, strlen(text)})

/* facts.c. The other files keep these up to date. */
extern struct hs_noted {
    bool is_uploading;
    HsRemoval cookie_removal;
    uint64_t ini_changes;
    /* What php.ini, the pool or the virtual host has set, whatever the app has set since. */
    char *operators_handler, *operators_save_path;
} hs_noted;
void hs_facts_start(void);
bool hs_is_web(void);
void hs_load_server_variables(void);

/* wrap.c */
void hs_wrap(const char *name, zif_handler wrapper, zif_handler *original);

/* step.c */
enum hs_caller {
    HS_BY_OTHER, HS_BY_START, HS_BY_READ_ONLY_START, HS_BY_REGENERATE, HS_BY_CREATE_ID, HS_BY_COLLECT,
    HS_BY_DESTROY, HS_BY_DESTROY_AT_ONCE, HS_BY_HANDSTAMP,
};
enum hs_stance {
    /* The guard passes calls straight through, since our own handler has the session or it cannot be guarded. */
    HS_PASSING,
    /* A subclass of SessionHandler has opened our handler. Its read will show whether it uses that. */
    HS_WATCHING,
    /* The subclass did not read through our handler, so the session must be started again under the guard. */
    HS_MISLED,
    HS_GUARDING,
    /* The request is refused, and the app's handler is kept out of it. */
    HS_BLOCKING,
};
extern struct hs_call {
    enum hs_caller by;
    /* Whether the start under way has its ID from session_id() or an earlier start. */
    bool is_preset;
    /* The guard's module, once it has stepped in. */
    const ps_module *guard;
    enum hs_stance stance;
    /* Whether the last start has opened our own handler, has read from it, and has found data. */
    bool was_opened, was_reached, has_found_data;
    bool has_start_failed, awaits_acceptance;
} hs_call;
typedef void hs_work(void *subject, zval *result);
bool hs_is_in_step(void);
/* Runs work as a step, or as part of the one that is under way. */
void hs_step(enum hs_caller by, hs_work *work, void *subject, zval *result);
/* The same for the function that a script has just called. */
void hs_step_within(enum hs_caller by, zif_handler function, zval *result);
/* The same, but the function fails if a step is under way. */
void hs_step_alone(enum hs_caller by, zif_handler function, zval *result);
void hs_raise(int level, zend_string *message);
void hs_empty_session(void);
void hs_replace_id(zend_string *id);
HsOpening hs_opening(void);
HsDestruction hs_destruction(void);
bool hs_is_guarding(void);
void hs_step_reset(void);

/* sapi.c */
extern struct hs_sapi {
    /* The SAPI's own functions, and the hook that has taken the place of the first. */
    int (*send)(sapi_headers_struct *), (*hook)(sapi_headers_struct *);
    size_t (*write)(const char *, size_t);
    /* Whether the reply goes through Rust. */
    bool is_held;
} hs_sapi;
void hs_keep_status_line(const char *line);
void hs_sapi_obey(const HsOrder *order);

/* effects.c. `result` may be NULL. */
void hs_obey(HsOrders orders, zval *result);
void hs_effects_reset(void);

/* user.c */
void hs_user_start(void);
void hs_user_reset(void);
HsUser hs_current_user(void);
HsUser hs_user_in_data(void);

/* handover.c */
void hs_keep_changes(HsSlice earlier);

/* output.c */
void hs_output_start(void);
void hs_output_stop(void);
void hs_output_end(void);

/* handler.c */
extern const ps_module hs_save_handler;
void hs_handler_reset(void);

/* protection.c. The obstacle is NULL if the app can be guarded. */
bool hs_is_switched(const char *name, bool on);
bool hs_guard_is_on(void);
bool hs_guard_has_store(void);
const char *hs_guard_obstacle(void);
void hs_protection_note_start(void);
void hs_protection_show(void);
void hs_protection_reset(void);

/* guard.c */
void hs_guard_step_in(void);
void hs_guard_step_out(void);
void hs_guard_delete(zend_string *id);
void hs_guard_check_upload(void);
void hs_guard_reset(void);

/* body.c */
void hs_body_start(void);
void hs_body_stop(void);

/* calls.c */
void hs_calls_start(void);

/* functions.c */
extern const zend_function_entry hs_functions[];
extern const zend_function_entry hs_replacements[];

/* settings.c */
const zend_ini_entry_def *hs_settings(void);
void hs_settings_start(void);
void hs_settings_stop(void);

/* cleaner.c */
void hs_cleaner_start(void);

/* late.c */
extern zend_module_entry hs_late_module;

/* module.c */

#endif
