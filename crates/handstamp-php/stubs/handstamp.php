<?php

/**
 * The Handstamp extension's constants and functions, for editors and static analysers. Do not include it.
 *
 * The extension also gives session_destroy() a parameter, `bool $delete_now = false`. With true, a later
 * request is not told that the session has ended. If the store fails in any function, a web request ends with 503.
 */

/** The request failed the CSRF check. This is the only status that is falsy. */
const SESSION_CSRF_INVALID = 0;
/** The request passed the CSRF check. */
const SESSION_CSRF_VALID = 1;
/** The request was not checked. */
const SESSION_CSRF_DISABLED = 2;
/** The kind of token for POST and other unsafe methods. */
const SESSION_CSRF_POST = 1;
/** The kind of token for links. */
const SESSION_CSRF_GET = 2;

/** Returns the result of the automatic CSRF check: SESSION_CSRF_VALID, _INVALID or _DISABLED. */
function session_csrf_status(): int
{
}

/**
 * Checks the request's CSRF token even if the automatic check is off, and returns SESSION_CSRF_VALID or
 * SESSION_CSRF_INVALID. With SESSION_CSRF_POST | SESSION_CSRF_GET, the request's method decides which kind is needed.
 */
function session_csrf_validate(int $kind = SESSION_CSRF_POST): int
{
}

/** Returns a CSRF token, for JavaScript and for pages to which Handstamp does not add tokens itself. */
function handstamp_token(int $kind = SESSION_CSRF_POST): string
{
}

/**
 * Logs a user in, in a new session with a copy of $_SESSION. Call it after session_start() and before any output.
 * If the session was another user's, $_SESSION keeps only the top-level keys that this request has changed.
 */
function handstamp_login(string $user, bool $remember = false): void
{
}

/** Ends the login: its sessions and its remember-me key. Without session_start(), it waits for no lock. */
function handstamp_logout(): void
{
}

/** Gives Handstamp's cookie a new ID for the same session. session_id() does not change. */
function handstamp_renew(): void
{
}

/**
 * Issues a remember-me key for the session's user, or with false ends the browser's key. Call it after
 * session_start() and before any output.
 */
function handstamp_remember(bool $on = true): void
{
}

/**
 * Returns the session's user, or null. After a remember-me key has started a session, there is a user
 * although $_SESSION is empty.
 */
function handstamp_user(): ?string
{
}

/**
 * Describes this session. Times are Unix timestamps, and `absence` says why the visitor's last session is
 * gone. `login_handle` stays the same until the user logs out, while `handle` belongs to one session.
 * `protected` says whether Handstamp protects this request's sessions, and `guarded` whether it does that in
 * front of the app's own save handler. Call it after session_start(), when the app has chosen its handler.
 * `watching` says whether watch mode is on, in which no session is protected.
 *
 * @return array{handle: ?string, started: ?int, expires: ?int, authenticated_at: ?int, remembered: bool,
 *     absence: ?string, login_handle: ?string, device_bound: bool, protected: bool, guarded: bool,
 *     unprotected_because: ?string, watching: bool}
 */
function handstamp_info(): array
{
}

/**
 * Lists the user's logins, the most recently used first. A login that is not `live` has no session, but its
 * remember-me key can start one. The client can choose the text in `device`, so escape it.
 *
 * @return list<array{handle: string, started: int, last_active: int, ip: ?string, device: string, area: ?string,
 *     current: bool, login_handle: string, live: bool, device_bound: bool}>
 */
function handstamp_sessions(): array
{
}

/**
 * Ends one of the user's own logins, given its handle or that of one of its sessions. Returns false if the
 * handle is not one of this user's, or if there was nothing left to end.
 */
function handstamp_revoke(string $handle): bool
{
}

/**
 * Ends the user's other logins, and returns how many live sessions they had. This browser's remember-me key
 * is exchanged for a new one. If the headers have already been sent, the key is ended and not replaced.
 */
function handstamp_revoke_others(): int
{
}

/** Ends the request with 403 unless the login is bound to its device, or with 401 if there is no login. */
function handstamp_require_device_bound(): void
{
}
