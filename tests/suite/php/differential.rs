//! Random scripts must give the same results on Handstamp as on a PHP that has only `files`.
//!
//! The scripts keep clear of the manual's table of differences. `SEEDS=5000` tries more of them.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{
    harness::{Checked, serve_under},
    reentry::CALLS,
};
use crate::support::{Browser, Reply, Sapi, repository, servers};

on_each_sapi!(
    random_scripts_behave_as_on_files,
    random_scripts_behave_as_without_the_guard
);

/// What a statement may do to the visitor's session, which limits what can follow it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Plain,
    /// Does not create a session, so it is used only if the visitor already has one.
    Peek,
    /// Changes the ID.
    Change,
    /// Goes on to a session that the script names.
    Switch,
    /// May leave the visitor without a session.
    End,
    /// Takes back the reply's cookies.
    Withdrawal,
}

/// `#` stands for a random digit.
pub(super) const STATEMENTS: &[(Kind, &str)] = &[
    (Kind::Plain, "note(start());"),
    (Kind::Plain, "note(start());"),
    (Kind::Plain, "note(start(['cookie_lifetime' => #000]));"),
    (Kind::Plain, "$_SESSION['k#'] = #;"),
    (Kind::Plain, "$_SESSION['list'][] = 'v#';"),
    (Kind::Plain, "$_SESSION['o'] = (object) ['p' => \"#\\0|\"];"),
    (Kind::Plain, "unset($_SESSION['k#']);"),
    (Kind::Plain, "note($_SESSION ?? null);"),
    (Kind::Plain, "note(session_status());"),
    (Kind::Plain, "note_id();"),
    (Kind::Plain, "note(session_write_close());"),
    (Kind::Plain, "note(session_abort());"),
    (Kind::Plain, "note(session_reset());"),
    (Kind::Plain, "note(session_encode());"),
    (Kind::End, "note(session_decode('d|i:#;'));"),
    (Kind::Plain, "note(strlen(session_create_id('p#')));"),
    (Kind::Plain, "note(session_name());"),
    (
        Kind::Plain,
        "note(session_cache_limiter('private_no_expire'));",
    ),
    (Kind::Plain, "note(session_set_cookie_params(#000));"),
    (Kind::Plain, "note(setcookie('c#', 'v#'));"),
    (
        Kind::Plain,
        "session_id() && setcookie(session_name(), session_id(), time() + 9000, '/');",
    ),
    (Kind::Plain, "header('X-Own: #', false);"),
    (Kind::Plain, "header('Content-Type: text/plain');"),
    (Kind::Plain, "header('Cache-Control: private, max-age=#');"),
    (Kind::Plain, "header('Location: /next#');"),
    (Kind::Plain, "header_remove('X-Own');"),
    (Kind::Plain, "headers_sent() || http_response_code(404);"),
    (Kind::Plain, "note(headers_sent());"),
    (Kind::Plain, "ob_start();"),
    (Kind::Plain, "ob_start(null, 1#);"),
    (
        Kind::Plain,
        "ob_start(fn ($text) => str_replace('text', 'TEXT', $text));",
    ),
    (Kind::Plain, "ob_get_level() && note(ob_get_clean());"),
    (Kind::Plain, "ob_get_level() && ob_end_flush();"),
    (Kind::Plain, "ob_get_level() && ob_flush();"),
    (Kind::Plain, "echo '<form method=post>text #';"),
    (Kind::Plain, "flush();"),
    (
        Kind::Plain,
        "register_shutdown_function(function () { $_SESSION['late'] = #; });",
    ),
    // These run the script's code in the middle of something else.
    (Kind::Plain, "$_SESSION['h#'] = new Hook;"),
    (
        Kind::Plain,
        "$GLOBALS['inside'] = fn () => note(session_name());",
    ),
    (
        Kind::Plain,
        "$GLOBALS['later'] = new Later(fn () => session_commit());",
    ),
    (
        Kind::Plain,
        "register_shutdown_function(fn () => session_abort());",
    ),
    (
        Kind::Plain,
        "ob_start(function ($text) { $_SESSION['ob'] = #; return $text; });",
    ),
    (
        Kind::Plain,
        "set_error_handler(fn () => note(session_commit())); trigger_error('#'); restore_error_handler();",
    ),
    (Kind::Plain, "# || exit;"),
    (Kind::Peek, "note(start(['read_and_close' => true]));"),
    (Kind::Change, "note(session_regenerate_id());"),
    (Kind::Change, "note(session_regenerate_id(true));"),
    (
        Kind::Switch,
        "session_commit(); session_id(session_create_id()); note(start());",
    ),
    (
        Kind::Switch,
        "session_commit(); session_id(bin2hex(random_bytes(16))); note(start());",
    ),
    (Kind::End, "note(session_unset());"),
    (Kind::End, "note(session_destroy());"),
    (Kind::End, "setcookie(session_name(), '', 1, '/');"),
    (Kind::Withdrawal, "header_remove('Set-Cookie');"),
    (Kind::Withdrawal, "header('Set-Cookie: own=#');"),
];

/// A visitor's requests all begin with the same one of these.
pub(super) const HANDLERS: [&str; 7] = [
    "",
    "",
    "ini_set('session.serialize_handler', 'php_serialize'); session_name('app');",
    "session_set_save_handler(new SessionHandler);",
    "session_set_save_handler(new class extends SessionHandler {
        function read($id): string { return strrev(parent::read($id)); }
        function write($id, $data): bool { return parent::write($id, strrev($data)); } });",
    "session_set_save_handler(new class extends SessionHandler {
        function read($id): string { return parent::read(sha1($id)); }
        function write($id, $data): bool { return parent::write(sha1($id), $data); }
        function validateId($id): bool { return true; }
        function destroy($id): bool { return parent::destroy(sha1($id)); } }, false);",
    "session_set_save_handler(new class extends SessionHandler {
        function create_sid(): string { return 'own' . bin2hex(random_bytes(12)); } });",
];

/// Like [`HANDLERS`], but for the guard: these keep their data in files in the server's own folder.
const OWN_HANDLERS: [&str; 6] = [
    "require 'OwnHandler.php'; session_set_save_handler(new HandstampTests\\OwnHandler);",
    "require 'OwnHandler.php'; $it = new HandstampTests\\OwnHandler; session_name('app');
        session_set_save_handler([$it, 'open'], [$it, 'close'], [$it, 'read'], [$it, 'write'], [$it, 'destroy'], [$it, 'gc']);",
    "require 'OwnHandler.php'; session_set_save_handler(new class extends HandstampTests\\OwnHandler {
        function validateId($id): bool { return is_file(self::file($id)); }
        function updateTimestamp($id, $data): bool { return touch(self::file($id)); } });",
    "require 'OwnHandler.php'; session_set_save_handler(new class extends HandstampTests\\OwnHandler {
        function create_sid(): string { return 'own' . bin2hex(random_bytes(12)); } }, false);",
    "ini_set('session.save_handler', 'files');",
    "session_module_name('files'); session_set_save_handler(new SessionHandler);",
];

/// Results and errors are printed last, so that they do not send the headers. `start` makes `files`
/// refuse an unknown ID, which strict mode does not do for a subclass.
pub(super) const HELPERS: &str = "$GLOBALS['notes'] = [];
    function note($value) { $GLOBALS['notes'][] = $value; }
    function note_id() { note('~' . session_id() . '~'); }
    function inside() { $call = $GLOBALS['inside'] ?? null; unset($GLOBALS['inside']); $call && $call(); }
    class Hook { function __sleep() { inside(); return []; } function __wakeup() { inside(); } function __destruct() { inside(); } }
    class Later { function __construct(public $call) {} function __destruct() { ($this->call)(); } }
    function start($options = []) {
        $id = $_COOKIE[session_name()] ?? '';
        $is_known = fn ($key) => glob(session_save_path() . '/*_' . $key);
        if (!extension_loaded('handstamp') && !$is_known($id) && !$is_known(sha1($id))) unset($_COOKIE[session_name()]);
        return session_start($options);
    }
    set_error_handler(fn ($level, $message) => note(str_replace($_SERVER['DOCUMENT_ROOT'], '', $message)));
    register_shutdown_function(function () { echo json_encode([$GLOBALS['notes'], $_SESSION ?? null]); });";

/// One visitor's requests, and whether to close the browser before each.
fn requests(random: &mut Rng, handlers: &[&str]) -> Vec<(bool, String)> {
    let handler = handlers[random.usize(..handlers.len())];
    let mut has_session = false;
    let mut request = || {
        let closes = random.u8(..8) == 0;
        let starts = random.u8(..4) > 0;
        let mut script = String::from(if starts { "start();" } else { "" });
        let mut kinds = Vec::new();
        has_session &= !closes;
        for _ in 0..random.usize(1..9) {
            let (kind, statement) = STATEMENTS[random.usize(..STATEMENTS.len())];
            let has = |kind| kinds.contains(&kind);
            let is_left_out = match kind {
                // A later start would find the old session, which only `files` lets live on.
                _ if has(Kind::Change) && has(Kind::End) => true,
                Kind::Peek => !has_session,
                // A browser whose new cookie is withdrawn would also come back to the old session.
                Kind::Change | Kind::Switch => has(Kind::Withdrawal),
                Kind::Withdrawal => has(Kind::Change) || has(Kind::Switch),
                // Ending another session leaves the visitor's cookies alone.
                Kind::End => has(Kind::Switch),
                Kind::Plain => false,
            };
            if !is_left_out {
                has_session &= kind != Kind::End;
                kinds.push(kind);
                let digit = |c| if c == '#' { random.digit(4) } else { c };
                script.push(' ');
                script.extend(statement.chars().map(digit));
            }
        }
        has_session |= starts && !kinds.contains(&Kind::End) && !kinds.contains(&Kind::Withdrawal);
        (closes, format!("{handler} {script}"))
    };
    (0..5).map(|_| request()).collect()
}

struct Visitor {
    browser: Browser,
    /// PHP's IDs, in the order in which this visitor has been shown them.
    ids: Vec<String>,
}

impl Visitor {
    /// All that the visitor can see of a reply, with each ID as its number.
    fn seen(&mut self, reply: &Reply) -> String {
        let mut text = String::new();
        for (index, piece) in reply.text.split('~').enumerate() {
            if index % 2 == 0 || piece.is_empty() {
                text += piece;
                continue;
            }
            let known = self.ids.iter().position(|id| id == piece);
            text += &format!("ID{}", known.unwrap_or(self.ids.len()));
            self.ids.extend(known.is_none().then(|| piece.to_owned()));
        }
        let names = [
            "x-own",
            "content-type",
            "cache-control",
            "expires",
            "pragma",
            "location",
        ];
        let headers = names.map(|name| reply.headers.get_all(name).iter().collect::<Vec<_>>());
        let is_apps = |(name, _): &(&String, _)| name.starts_with('c') || *name == "own";
        let cookies: BTreeMap<_, _> = self.browser.jar.iter().filter(is_apps).collect();
        format!("{} {text} {headers:?} {cookies:?}", reply.status)
    }
}

async fn random_scripts_behave_as_on_files(sapi: Sapi) {
    compare(sapi, "", &HANDLERS).await;
}

async fn random_scripts_behave_as_without_the_guard(sapi: Sapi) {
    compare(sapi, "handstamp.guard_handlers=On", &OWN_HANDLERS).await;
}

async fn compare(sapi: Sapi, line: &str, handlers: &[&str]) {
    let seeds = std::env::var("SEEDS").map_or(300, |count| count.parse().unwrap());
    let mut differences = Vec::new();
    for strict in [0, 1] {
        let mode = format!("session.use_strict_mode={strict}");
        let lines = [&mode, "session.gc_probability=0", line];
        let (_server, ours) = serve_under(sapi, &lines, &[]);
        let files = servers::bare_php(sapi, &repository("tests/php"), &lines, &[]);
        for seed in (strict..seeds).step_by(2) {
            let mut visitors = [ours.clone(), Browser::at(files.port)].map(|browser| Visitor {
                browser,
                ids: Vec::new(),
            });
            let mut story = format!("seed {seed}, {mode}");
            for (closes, script) in requests(&mut Rng::with_seed(seed), handlers) {
                story += &format!(
                    "\n{}{script}",
                    if closes { "(browser closed) " } else { "" }
                );
                let mut seen = Vec::new();
                for visitor in &mut visitors {
                    if closes {
                        visitor.browser.close();
                    }
                    let reply = visitor
                        .browser
                        .php_at("GET /", &format!("{HELPERS} {script}"))
                        .await;
                    seen.push(visitor.seen(&reply));
                }
                if seen[0] != seen[1] {
                    differences.push(format!("{story}\n ours: {}\nfiles: {}", seen[0], seen[1]));
                    break;
                }
            }
        }
    }
    differences.sort_by_key(String::len);
    let shortest = &differences[..differences.len().min(8)];
    assert!(
        shortest.is_empty(),
        "{} differ:\n{}",
        differences.len(),
        shortest.join("\n\n")
    );
}

/// Plain PHP may crash on the calls that these scripts make from inside a step, so there is nothing to compare with.
#[tokio::test]
async fn random_scripts_touch_no_freed_memory() {
    let seeds = std::env::var("SEEDS").map_or(20, |count| count.parse().unwrap());
    let (server, visitor) =
        Checked::serve(&["handstamp.guard_handlers=On", "handstamp.user_key=k1"]);
    for seed in 0..seeds {
        let (mut random, mut browser) = (Rng::with_seed(seed), visitor.clone());
        for (_, script) in requests(&mut random, &[&HANDLERS[..], &OWN_HANDLERS].concat()) {
            let call = CALLS[random.usize(..CALLS.len())];
            let arm = format!(
                "$_SESSION['hook'] = new Hook; $GLOBALS['inside'] = function () {{ try {{ {call} }} catch (Error) {{}} }};"
            );
            let script = script
                .replace("; note(s", &format!("; {arm} note(s"))
                .replacen("start();", &format!("start(); {arm}"), 1);
            let reply = browser
                .php_at("GET /", &format!("{HELPERS} {script}"))
                .await;
            assert!(reply.status < 502, "seed {seed}: {script}: {reply:?}");
            server.assert_clean(&script);
        }
    }
}
