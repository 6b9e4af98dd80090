//! The PHP extension, mostly under php-fpm.

mod adoption;
mod apps;
mod compatible;
mod confined;
mod cookies;
mod csrf;
mod differential;
mod forms;
mod guard;
mod guard_harness;
mod guard_switch;
mod harness;
mod hosts;
mod late;
mod logins;
mod named;
mod reentry;
mod sessions;
mod switches;
mod upgrade;
mod ways_round;
mod workers;
