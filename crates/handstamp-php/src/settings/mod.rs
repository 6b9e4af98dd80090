//! From INI settings to a configuration and a store. Each file uses only those before it here:
//! `ini`, `fixed`, `redact`, `place`, `setup`.

pub(crate) mod fixed;
mod ini;
mod place;
mod redact;
mod setup;

pub(crate) use handstamp_core::php::{Ini, UNFIT, is_on, switch};
pub(crate) use ini::{current, take, warnings};
pub(crate) use place::{FilesFolder, Place, Setter, check_save_path};
pub(crate) use redact::redact;
pub(crate) use setup::Setup;
