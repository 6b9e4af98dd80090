//! Collects what Rust logs, for PHP's log.

use std::{
    io,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

/// Lines for PHP's log, which only the script's thread may write to.
static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Each `echo` looks for lines, and seldom finds any.
static HAS_LINES: AtomicBool = AtomicBool::new(false);

struct Log;

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut log = LOG.lock().unwrap_or_else(PoisonError::into_inner);
        if log.len() < 16 << 10 {
            log.extend_from_slice(line);
            HAS_LINES.store(true, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn take() -> Option<Vec<u8>> {
    let mut log = HAS_LINES.load(Relaxed).then(|| LOG.try_lock().ok())??;
    HAS_LINES.store(false, Relaxed);
    Some(std::mem::take(&mut *log))
}

pub(crate) fn start() {
    let log = tracing_subscriber::fmt()
        .with_writer(|| Log)
        .without_time()
        .with_target(false)
        .with_level(false);
    let _ = log.with_max_level(tracing::Level::WARN).try_init();
}
