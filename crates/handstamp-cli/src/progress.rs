//! Showing how far a long run has got.

use std::time::{Duration, Instant};

use indicatif::ProgressBar;

/// A spinner with a count. Without a terminal, as under cron, it prints a line every ten seconds.
pub(crate) struct Meter {
    spinner: ProgressBar,
    shown: Instant,
    what: &'static str,
}

pub(crate) const TICK: Duration = Duration::from_millis(250);

impl Meter {
    pub(crate) fn new(what: &'static str) -> Self {
        Self {
            spinner: ProgressBar::new_spinner(),
            shown: Instant::now(),
            what,
        }
    }

    pub(crate) fn show(&mut self, count: u64) {
        let is_hidden = self.spinner.is_hidden();
        if self.shown.elapsed()
            < if is_hidden {
                Duration::from_secs(10)
            } else {
                TICK
            }
        {
            return;
        }
        self.shown = Instant::now();
        let message = format!("{count} {} so far", self.what);
        if is_hidden {
            eprintln!("{message}");
        }
        self.spinner.set_message(message);
        self.spinner.tick();
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}
