//! Captures what a test's thread logs.

use std::{
    io,
    sync::{Arc, Mutex},
};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

thread_local!(static LOG: Log = Log::default());

/// Starts capturing the log, and returns a function that gives what this thread has logged since.
pub(crate) fn captured_log() -> impl Fn() -> String {
    // A subscriber for each test would race with the others over which call sites are enabled.
    let writer = || LOG.try_with(Log::clone).unwrap_or_default();
    let _ = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(writer)
        .try_init();
    LOG.with(|log| log.0.lock().unwrap().clear());
    || LOG.with(|log| String::from_utf8_lossy(&log.0.lock().unwrap()).into())
}
