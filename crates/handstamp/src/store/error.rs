//! A store's failure.

use std::{error::Error, fmt, sync::Arc};

use crate::BoxError;

/// A store could not be opened or did not answer. The message never holds a password.
#[derive(Debug, Clone)]
pub struct StoreError {
    message: Arc<str>,
    cause: Option<Arc<dyn Error + Send + Sync>>,
    kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Other,
    Full,
    Silent,
}

impl StoreError {
    /// An error that says what failed.
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into().into(),
            cause: None,
            kind: Kind::Other,
        }
    }

    /// An error that says what failed, and keeps the driver's error as its source.
    pub fn caused_by(message: impl Into<String>, cause: impl Into<BoxError>) -> Self {
        Self {
            cause: Some(cause.into().into()),
            ..Self::new(message)
        }
    }

    /// Marks it as a refusal for lack of space.
    pub(crate) fn for_lack_of_space(self) -> Self {
        Self {
            kind: Kind::Full,
            ..self
        }
    }

    /// Marks it as the lack of any answer in time.
    pub(crate) fn for_silence(self) -> Self {
        Self {
            kind: Kind::Silent,
            ..self
        }
    }

    pub(crate) fn is_silence(&self) -> bool {
        self.kind == Kind::Silent
    }

    pub(crate) fn stopped() -> Self {
        Self::new("the session store's task has stopped")
    }

    pub(crate) fn is_full(&self) -> bool {
        self.kind == Kind::Full
    }

    pub(crate) fn timeout(after: std::time::Duration) -> Self {
        Self::new(format!("the session store did not answer within {after:?}")).for_silence()
    }
}

/// Drivers keep the telling part in a source, which a log line would otherwise lose.
impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.message.to_string();
        for cause in std::iter::successors(self.source(), |&cause| cause.source()) {
            let cause = cause.to_string();
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        f.write_str(&text)
    }
}

impl Error for StoreError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.as_deref().map(|cause| cause as _)
    }
}
