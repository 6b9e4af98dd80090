//! From INI settings to a configuration and a store. Each file uses only those before it here:
//! `ini`, `fixed`, `redact`, `place`, `config`, `setup`.

mod config;
pub(crate) mod fixed;
mod ini;
mod place;
mod redact;
mod setup;

pub(crate) use config::UNFIT;
pub(crate) use ini::{Ini, current, is_on, lease, switch};
pub(crate) use place::{FilesFolder, Place, Setter, check_save_path};
pub(crate) use redact::redact;
pub(crate) use setup::Setup;
