<?php

/**
 * The Handstamp extension's constants and functions, for editors and static analysers. Do not include it.
 *
 * The extension also gives session_destroy() a parameter, `bool $delete_now = false`: with true, no
 * tombstone is left. A store failure in any function ends the request with 503.
 */

/** The request failed the CSRF check. It is the one status that PHP takes for false. */
const SESSION_CSRF_INVALID = 0;
/** The request passed the CSRF check. */
const SESSION_CSRF_VALID = 1;
/** The request was not checked. */
const SESSION_CSRF_DISABLED = 2;
/** The kind of token for unsafe methods. */
const SESSION_CSRF_POST = 1;
/** The kind of token for links. */
const SESSION_CSRF_GET = 2;

/** What the automatic check made of this request: SESSION_CSRF_VALID, _INVALID or _DISABLED. */
function session_csrf_status(): int
{
}

/**
 * Checks the request's token, whatever the settings: SESSION_CSRF_VALID or SESSION_CSRF_INVALID.
 * With both kinds, the request's method decides which one is needed.
 */
function session_csrf_validate(int $kind = SESSION_CSRF_POST): int
{
}

/** A CSRF token, for scripts and for pages that are not rewritten. */
function handstamp_token(int $kind = SESSION_CSRF_POST): string
{
}

/**
 * Logs a user in, in a new session with a copy of $_SESSION. It needs an open session, before any output.
 * If the session was another user's, $_SESSION keeps only the top-level keys that this request has changed.
 */
function handstamp_login(string $user, bool $remember = false): void
{
}

/** Ends the login: its sessions and its remember-me key. Without session_start(), it waits for no lock. */
function handstamp_logout(): void
{
}

/** Sends a new ID for the same session. session_id() stays as it is. */
function handstamp_renew(): void
{
}

/** Issues a remember-me key for the session's user, or ends it. It needs an open session, before any output. */
function handstamp_remember(bool $on = true): void
{
}

/** The session's user. After a remember-me key has started a session, $_SESSION is empty and this is set. */
function handstamp_user(): ?string
{
}

/**
 * About this session. Times are Unix timestamps; `absence` says why the visitor's last one is gone.
 * `login_handle` stays the same from credentials to logout, while `handle` is that of one session.
 * `protected` says whether Handstamp protects this request's sessions, and `guarded` whether it does that in
 * front of the app's own save handler. Ask after session_start(), when the app has chosen its handler.
 *
 * @return array{handle: ?string, started: ?int, expires: ?int, authenticated_at: ?int, remembered: bool,
 *     absence: ?string, login_handle: ?string, device_bound: bool, protected: bool, guarded: bool,
 *     unprotected_because: ?string}
 */
function handstamp_info(): array
{
}

/**
 * The user's logins, the most recently used first. One that is not `live` has no session, and can come back by
 * its remember-me key. `device` is the client's text: escape it.
 *
 * @return list<array{handle: string, started: int, last_active: int, ip: ?string, device: string, area: ?string,
 *     current: bool, login_handle: string, live: bool, device_bound: bool}>
 */
function handstamp_sessions(): array
{
}

/** Ends one of the user's own logins, by its handle or one of its sessions'. False if it is not one of those. */
function handstamp_revoke(string $handle): bool
{
}

/**
 * Ends the user's other logins, and counts their live sessions. This browser's remember-me key is exchanged
 * for a new one; once the headers have left, it only ends.
 */
function handstamp_revoke_others(): int
{
}

/** Ends the request with 403 unless the login is bound to its device, or with 401 if there is no login. */
function handstamp_require_device_bound(): void
{
}
