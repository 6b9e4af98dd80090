//! The IDs and handles of logins. A login is one user's stay in one browser, until she logs out.
//!
//! A login has no record of its own. Its sessions and keys carry its [`LoginId`], and are found on their user's
//! list.

use serde::{Deserialize, Serialize};

use crate::credential::{Handle, named_handle};

/// The name of a list of records in the store.
pub type Owner = [u8; 16];

/// The list with this name.
pub fn list_named(space: &str, name: &str) -> Owner {
    LoginId::named_after(named_handle(space, name.as_bytes())).0
}

/// The list of a user's sessions and keys.
pub fn list_of(user: &str) -> Owner {
    list_named("user", user)
}

/// The list on which a device finds this session of the proxy's, whoever its user is.
pub fn own_list(session: Handle) -> Owner {
    list_named("session", &session.to_string())
}

/// Tells a login from its user's others. It is the start of the handle of a record that began it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LoginId([u8; 16]);

impl LoginId {
    /// Returns the ID of a login that is named after this record.
    pub fn named_after(handle: Handle) -> Self {
        Self(std::array::from_fn(|i| handle.as_bytes()[i]))
    }

    /// The login's handle: this ID, then the user's list XOR this ID. So the handle alone leads to
    /// the login's records, and its bytes are as evenly spread as any other's.
    pub fn handle(self, user: &str) -> Handle {
        self.handle_on(list_of(user))
    }

    pub(crate) fn handle_on(self, list: Owner) -> Handle {
        Handle::from_bytes(std::array::from_fn(|i| match i.checked_sub(16) {
            None => self.0[i],
            Some(i) => self.0[i] ^ list[i],
        }))
    }

    /// Splits a login's handle into its ID and its user's list. Any other handle leads to an empty list.
    pub fn from_handle(handle: Handle) -> (Self, Owner) {
        let bytes = handle.as_bytes();
        let list = std::array::from_fn(|i| bytes[i] ^ bytes[16 + i]);
        (Self::named_after(handle), list)
    }
}
