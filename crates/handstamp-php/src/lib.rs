//! Handstamp as a PHP extension: a save handler that translates between PHP and the door.
//!
//! PHP's own session ID is only a name, kept inside the session, so that it can stay the same. A second
//! cookie carries Handstamp's ID, and chooses the session.
//!
//! Each module uses only those that follow it in this table.
//!
//! | Module | Job |
//! | --- | --- |
//! | `boundary` | one function for each call from C |
//! | `request` | one request's sessions, body and reply |
//! | `worker` | what a process keeps between requests |
//! | `settings` | from INI settings to a configuration and a store |
//! | `failure`, `effects` | what goes wrong, and what C is asked to do |
//! | `facts` | what C is asked about |
//! | `log` | lines for PHP's log |

mod boundary;
mod effects;
mod facts;
mod failure;
mod log;
mod request;
mod settings;
mod worker;
