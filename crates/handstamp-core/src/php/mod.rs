//! What the extension and the command both know of PHP: its settings, and the shape of its session data.

mod config;
mod ini;
pub mod key_paths;
mod problems;
mod table;

pub use crate::config::text::{bad, members, number, seconds, switch};
pub use config::UNFIT;
pub use ini::{FATAL_LEVELS, Ini, files_folder, is_on};
pub use problems::{Problem, misspelt};
pub use table::{Access, OURS};
