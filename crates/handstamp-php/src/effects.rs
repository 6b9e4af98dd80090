//! What C is asked to do once Rust has returned. PHP leaves a fatal error by `longjmp`, which must
//! never cross a Rust frame, so Rust calls nothing of PHP's that can fail.

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) enum Effect {
    ReturnBytes,
    ReturnJson,
    SetId,
    SetUrlId,
    /// Has C tell us the user in the data that our handler has read, before the script sees it.
    AwaitAcceptance,
    /// Makes `session_start()` return false.
    FailStart,
    /// Makes a command-line script exit with 255, once it ends.
    FailExit,
    Log,
    Raise,
    ThrowError,
    ThrowValueError,
    Stop,
    HoldOutput,
    PassOutput,
    Status,
    DeleteHeader,
    AddHeader,
    SendHeaders,
    Send,
}

pub(crate) const E_WARNING: i64 = 2;

#[derive(Default)]
pub(crate) struct Effects(Vec<(Effect, i64, Vec<u8>)>);

impl Effects {
    pub(crate) fn add(&mut self, effect: Effect) {
        self.0.push((effect, 0, Vec::new()));
    }

    pub(crate) fn text(&mut self, effect: Effect, bytes: impl Into<Vec<u8>>) {
        self.0.push((effect, 0, bytes.into()));
    }

    pub(crate) fn result(&mut self, value: impl Into<serde_json::Value>) {
        self.text(Effect::ReturnJson, value.into().to_string());
    }

    pub(crate) fn log(&mut self, line: &str) {
        self.text(Effect::Log, format!("Handstamp: {line}"));
    }

    pub(crate) fn raise(&mut self, level: i64, message: String) {
        self.0.push((Effect::Raise, level, message.into()));
    }

    pub(crate) fn status(&mut self, status: http::StatusCode) {
        self.0
            .push((Effect::Status, status.as_u16().into(), Vec::new()));
    }

    pub(crate) fn send(&mut self, bytes: Vec<u8>) {
        if !bytes.is_empty() {
            self.text(Effect::Send, bytes);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Effect, i64, &[u8])> {
        (self.0.iter()).map(|(effect, number, bytes)| (*effect, *number, &bytes[..]))
    }
}
