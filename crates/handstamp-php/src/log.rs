//! Collects what Rust logs, for PHP's log.

use std::{
    io,
    sync::{Mutex, PoisonError},
};

/// Lines for PHP's log, which only the script's thread may write to.
static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut log = LOG.lock().unwrap_or_else(PoisonError::into_inner);
        if log.len() < 16 << 10 {
            log.extend_from_slice(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn take() -> Vec<u8> {
    LOG.try_lock()
        .map(|mut log| std::mem::take(&mut *log))
        .unwrap_or_default()
}

pub(crate) fn start() {
    let log = tracing_subscriber::fmt()
        .with_writer(|| Log)
        .without_time()
        .with_target(false)
        .with_level(false);
    let _ = log.with_max_level(tracing::Level::WARN).try_init();
}
