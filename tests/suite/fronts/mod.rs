//! What an app sees of its front. PHP's and the proxy's own tests have folders of their own.

mod actix;
mod adapters;
mod layer;
mod limits;
mod outside_requests;
mod own_changes;
mod probes;
mod refusals;
mod rust_apps;
mod settings_files;
