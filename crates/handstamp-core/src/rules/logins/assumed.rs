//! A login that goes on as another user, as when an administrator acts as a customer.
//!
//! It stays one login, with one ID, so every rule about replacements holds for it. But each session is on its own
//! user's list. *Bridges* join those lists: the first user's leads to each of the others, and they lead back.

use crate::{
    credential::{Handle, named_handle},
    plan::{Pointer, Retention},
    record::{
        Record,
        login::{LoginId, Owner},
    },
};

/// A pointer on a user's list to a part of the same login on another list.
#[derive(Clone, Copy)]
pub(crate) struct Bridge {
    pub(crate) login: LoginId,
    pub(crate) list: Owner,
    /// Whether it leads to the user who logged in. This is the last byte of its handle, as a list holds only heads.
    pub(crate) is_back: bool,
}

impl Bridge {
    pub(crate) fn of(handle: Handle, record: &Record) -> Option<Self> {
        let Record::Pointer(Some(target)) = record else {
            return None;
        };
        let (login, list) = LoginId::from_handle(*target);
        let is_back = handle.as_bytes()[31] == 1;
        Some(Self {
            login,
            list,
            is_back,
        })
    }

    /// Its record on a list, for the sake of this session.
    pub(crate) fn build(self, on: Owner, session: Handle, retention: Retention) -> Pointer {
        let kind = [self.is_back.into()];
        let mut name =
            *named_handle("bridge", &[&session.as_bytes()[..], &kind].concat()).as_bytes();
        name[31] = kind[0];
        let target = Some(self.login.handle_on(self.list));
        Pointer {
            list: Some(on),
            ..Pointer::new(Handle::from_bytes(name), target, retention)
        }
    }
}
