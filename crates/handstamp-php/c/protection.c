/* Whether this request's sessions are protected, and if not, why. */
#include "handstamp.h"

#include "ext/standard/info.h"

#define OWN_HANDLER "the app has its own save handler"

/* Why a session of this request has gone unprotected, and whether one of this process ever has. */
static const char *passed_by;
static bool was_ever_passed_by;
/* The session.name of the last session that this request has had guarded. */
static char *guarded_name;

static const char *ini(const char *name)
{
    const char *value = hs_ini(HS_TEXT(name)).ptr;
    return value ? value : "";
}

bool hs_is_switched(const char *name, bool on)
{
    return handstamp_is_switched(hs_ini(HS_TEXT(name)), on);
}

bool hs_guard_is_on(void)
{
    return !hs_is_switched("handstamp.guard_handlers", false) && hs_is_web();
}

/* Another handler's save path would be misread: memcached's looks like the address of a Redis. */
bool hs_guard_has_store(void)
{
    const char *handler = hs_noted.operators_handler;
    return *ini("handstamp.store") || strcasecmp(handler, "handstamp") == 0 || strcasecmp(handler, "files") == 0
        || strcasecmp(handler, "redis") == 0;
}

const char *hs_guard_obstacle(void)
{
    /* Scripts turn cookies off to open the same session again, after their output has begun. */
    if (guarded_name && strcmp(guarded_name, ini("session.name")) == 0) {
        return NULL;
    }
    return !PS(use_cookies)                                ? "the app sends its session cookie itself (session.use_cookies=0)"
        : !PS(use_only_cookies)                            ? "the app takes session IDs from URLs (session.use_only_cookies=0)"
        : PS(gc_maxlifetime) <= 0                          ? "the app has no idle limit (session.gc_maxlifetime=0)"
        : hs_is_switched("handstamp.dangerous_open_by_session_id", true) ? "handstamp.dangerous_open_by_session_id is on"
        : !hs_guard_has_store()                            ? "the guard has no store (set handstamp.store)"
                                                           : NULL;
}

static bool is_apps_own(void)
{
    return PS(mod) && strcmp(PS(mod)->s_name, "user") == 0;
}

/* Why a session that does not reach our handler is unprotected. NULL if it is guarded. */
static const char *obstacle(void)
{
    if (hs_guard_is_on()) {
        return hs_guard_obstacle();
    }
    if (is_apps_own()) {
        return OWN_HANDLER " (set handstamp.guard_handlers=On)";
    }
    return "the save handler is not handstamp (set session.save_handler=handstamp, or handstamp.guard_handlers=On)";
}

static void log_once(const char *why)
{
    static const char *logged[8];
    char line[320];
    size_t slot = 0;
    while (slot < sizeof logged / sizeof *logged - 1 && logged[slot] && logged[slot] != why) {
        slot++;
    }
    if (logged[slot]) {
        return;
    }
    logged[slot] = why;
    if (is_apps_own()) {
        snprintf(line, sizeof line, "Handstamp: this app has installed its own session save handler, and its sessions are not protected: %s", why);
    } else {
        snprintf(line, sizeof line, "Handstamp: this app has chosen the save handler \"%s\", and its sessions are not protected: %s", PS(mod)->s_name, why);
    }
    php_log_err(line);
}

void hs_protection_note_start(void)
{
    if (hs_is_guarding()) {
        free(guarded_name);
        guarded_name = strdup(ini("session.name"));
    } else if (!hs_call.was_reached && PS(mod) != &hs_save_handler && obstacle()) {
        passed_by = obstacle();
        /* Where the operator has asked for neither our handler nor the guard, this is no news. */
        if (hs_guard_is_on() || PS(default_mod) == &hs_save_handler || strcasecmp(hs_noted.operators_handler, "handstamp") == 0) {
            was_ever_passed_by = true;
            log_once(passed_by);
        }
    }
}

HsProtection hs_protection(void)
{
    bool is_ours = hs_call.was_reached || PS(mod) == &hs_save_handler;
    const char *why = passed_by ? passed_by : is_ours || guarded_name ? NULL : obstacle();
    if (why && !passed_by && is_apps_own() && PS(default_mod) == &hs_save_handler) {
        why = OWN_HANDLER ", which is protected only if it calls SessionHandler's";
    }
    return (HsProtection){.is_by_guard = !is_ours, .obstacle = why ? HS_TEXT(why) : HS_NONE};
}

void hs_protection_show(void)
{
    char line[320];
    HsProtection protection = hs_protection();
    if (protection.obstacle.ptr) {
        snprintf(line, sizeof line, "no: %s", protection.obstacle.ptr);
    } else if (hs_is_switched("handstamp.watch", true)) {
        snprintf(line, sizeof line, "no: watch mode is on (handstamp.watch)");
    } else if (was_ever_passed_by && !hs_call.was_reached && !guarded_name) {
        snprintf(line, sizeof line, "not all: an app here is not protected, and the log says why");
    } else {
        snprintf(line, sizeof line, "%s", protection.is_by_guard ? "yes: the guard stands in front of the app's save handler" : "yes");
    }
    php_info_print_table_row(2, "Protecting sessions", line);
}

void hs_protection_reset(void)
{
    passed_by = NULL;
    free(guarded_name);
    guarded_name = NULL;
}
