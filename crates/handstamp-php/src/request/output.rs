//! The script's output. It is held back until the session is saved, unless the script flushes it or it grows long.

use handstamp::door::PageStream;
use http::Response;

use super::compression::Codec;
use crate::effects::Effects;

const MAX_HELD: usize = 1 << 20;

#[derive(Default)]
pub(super) enum Output {
    /// No session has been started, or none in time.
    #[default]
    NotHeld,
    Held(Vec<u8>),
    /// To be sent in place of the script's.
    Replaced(Box<Response<String>>),
    Rewriting(Box<PageStream>, Option<Codec>),
    Passing,
    /// The script's output goes nowhere.
    Muted,
}

impl Output {
    pub(super) fn is_held(&self) -> bool {
        matches!(self, Self::Held(_))
    }

    /// Whether the script's output has not reached the browser, and never will.
    pub(super) fn is_replaced(&self) -> bool {
        matches!(self, Self::Replaced(_) | Self::Muted)
    }

    pub(super) fn write(&mut self, bytes: &[u8], effects: &mut Effects) {
        match self {
            Self::Held(held) => held.extend_from_slice(bytes),
            Self::Rewriting(page, None) => effects.send(page.write(bytes)),
            Self::Rewriting(page, Some(codec)) => {
                // A browser would show nothing of a damaged stream either.
                let text = codec.unpack(bytes).unwrap_or_default();
                effects.send(codec.pack(&page.write(&text), false));
            }
            Self::NotHeld | Self::Passing => effects.send(bytes.into()),
            Self::Replaced(_) | Self::Muted => {}
        }
    }

    /// Whether it must be released before the script goes on.
    pub(super) fn is_due(&self) -> bool {
        match self {
            Self::Held(held) => held.len() >= MAX_HELD,
            Self::Rewriting(page, _) => page.owes_session(),
            _ => false,
        }
    }
}
