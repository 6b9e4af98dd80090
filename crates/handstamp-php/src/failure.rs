//! What can go wrong in a call from PHP.

use handstamp::Error;

pub(crate) enum Failure {
    Session(Error),
    /// The operator's to mend.
    Setting(String),
    /// The script called a function out of turn.
    Misuse(&'static str),
    /// It passed a bad argument.
    Argument(&'static str),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Config(error) => Self::Setting(error.to_string()),
            error => Self::Session(error),
        }
    }
}

impl From<handstamp::ConfigError> for Failure {
    fn from(error: handstamp::ConfigError) -> Self {
        Self::Setting(error.to_string())
    }
}

pub(crate) type Done = Result<(), Failure>;
