//! `handstamp proxy` as a process, in front of scripted apps and of real ones.

mod apps;
mod chromium;
mod cookies;
mod csrf;
mod differential;
mod harness;
mod http;
mod operator;
mod sessions;
mod streams;
mod wire;
