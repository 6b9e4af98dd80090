//! What earlier releases have stored, and their servers beside ours.

mod formats;
mod upgrade;
