//! Every call from C, each as one function. The build writes C's declarations from these.
//!
//! # Safety
//!
//! Each `Slice` that C passes must be null, or stay valid for the length of the call.

#![allow(unsafe_code)]

mod functions;
mod guard;
mod handler;
mod module;
mod output;
mod run;
mod user;
