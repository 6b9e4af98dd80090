//! The proxy's rules. An app's cookies are *sealed* for one of our sessions, and reach the app only while that session is
//! open for the request. The session is never replaced, since seals on other paths could not follow.
//!
//! | File | Decides |
//! | --- | --- |
//! | `open` | which session a request has |
//! | `first` | what the cookies of a session are worth before it is stored |
//! | `marks` | whether a request's cookies are from before a login or a logout |
//! | `grant` | which seals reach the app |
//! | `csrf` | which requests are forged |
//! | `reply` | what is sealed, and what else a reply carries |
//! | `note` | what a reply adds to its session's record |
//! | `observed` | what the report says of an app's cookies, also in watch mode |
//! | `lists` | how a revocation reaches a session that is not stored, or on no list, and its streams |

#[cfg(feature = "proxy")]
pub mod csrf;
#[cfg(feature = "proxy")]
mod first;
#[cfg(feature = "proxy")]
mod grant;
pub mod lists;
#[cfg(feature = "proxy")]
mod marks;
#[cfg(feature = "proxy")]
pub mod note;
#[cfg(feature = "proxy")]
pub mod observed;
#[cfg(feature = "proxy")]
pub mod open;
#[cfg(feature = "proxy")]
pub mod reply;

#[cfg(feature = "proxy")]
pub(super) fn decide(
    intent: &crate::plan::SealedIntent,
    facts: &crate::plan::Facts,
) -> crate::plan::Decision {
    use crate::plan::SealedIntent;
    match intent {
        SealedIntent::Open(brought) => open::open(brought, facts),
        SealedIntent::OpenBySeals(brought) => open::by_seals(brought, facts),
        SealedIntent::Grant(brought, handle, own) => grant::grant(brought, (*handle, *own), facts),
        SealedIntent::Start(keys, id) => first::start(keys, id, facts),
        SealedIntent::Confirm(handle, user, since) => {
            first::confirm(*handle, user.as_deref(), *since, facts)
        }
        SealedIntent::Note(handle, news) => note::note(*handle, news, facts),
        SealedIntent::Follow(handle) => note::follow(*handle, facts),
    }
}
