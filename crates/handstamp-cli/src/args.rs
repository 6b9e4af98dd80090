//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use handstamp::Handle;

/// Protects any web app's sessions as a proxy. Lists and ends Handstamp sessions, shows incidents and refusals, collects garbage and audits php.ini.
#[derive(Parser)]
#[command(
    name = "handstamp",
    version,
    after_help = "Exit codes: 0 done; 1 not found, declined, or findings; 2 bad usage; 3 the store failed."
)]
pub(crate) struct Args {
    /// The store: sqlite:PATH, redis://HOST, postgres://USER@HOST/DB, or PHP's session folder [default: the proxy's own file]
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "HANDSTAMP_STORE",
        hide_env_values = true
    )]
    pub(crate) store: Option<String>,
    /// The realm, if the app names one
    #[arg(long, global = true, value_name = "NAME", env = "HANDSTAMP_REALM")]
    pub(crate) realm: Option<String>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// A MaxMind database, to show each session's area
    #[arg(long, global = true, value_name = "FILE", env = "HANDSTAMP_MAXMIND")]
    pub(crate) maxmind: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Stand in front of any web app, and protect its sessions
    #[cfg(unix)]
    Proxy(Box<crate::proxy::Options>),
    /// Give the proxies of a store a new sealing key; nobody is logged out
    RotateKey,
    /// List, show and end logins and sessions
    #[command(subcommand)]
    Sessions(Sessions),
    /// List and show the evidence of thefts
    #[command(subcommand)]
    Incidents(Incidents),
    /// Show what was refused or ended, or in watch mode would have been, and the settings that would allow it
    Report(Report),
    /// Remove expired records
    Gc,
    /// Count the store's records
    Stats,
    /// Try each step that a server needs of the store, and leave nothing behind
    Check {
        /// The store, in place of --store
        url: Option<String>,
    },
    /// Check PHP's, php-fpm's and Apache's files against PHP's advice on session security
    Audit(Audit),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub(crate) enum Sessions {
    /// List logins, remembered ones too, and sessions without a user; the most recently used first
    List {
        /// Only this user's; without it, the whole store is read
        #[arg(long)]
        user: Option<String>,
        /// List at most this many [default: 1000, and with --json or --user all]
        #[arg(long)]
        limit: Option<usize>,
    },
    /// Show one session or login
    Show { handle: Handle },
    /// Write the live sessions of PHP's `handstamp` handler as the files that its `files` handler reads
    #[cfg(unix)]
    Export(Export),
    /// End logins, with their sessions and remember-me keys
    #[command(group = clap::ArgGroup::new("which").required(true))]
    Revoke {
        /// These logins, or those of these sessions
        #[arg(group = "which")]
        handles: Vec<Handle>,
        /// All of this user's
        #[arg(long, group = "which")]
        user: Option<String>,
        /// Everyone's
        #[arg(long, group = "which")]
        all: bool,
        /// Do not ask before ending everyone's
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub(crate) enum Incidents {
    /// List incidents, the newest first
    List {
        /// Only this user's
        #[arg(long)]
        user: Option<String>,
    },
    /// Show one incident, with the user's sessions at the time
    Show { handle: Handle },
}

#[derive(clap::Args)]
pub(crate) struct Report {
    /// Print the counts in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    pub(crate) prometheus: bool,
    /// Start counting anew, as after a change of settings
    #[arg(long)]
    pub(crate) reset: bool,
}

#[cfg(unix)]
#[derive(clap::Args)]
pub(crate) struct Export {
    /// The session.save_path of `files` [default: the session folder that a SQLite store is in]
    pub(crate) folder: Option<String>,
    /// The user that PHP runs as, by name or number [default: the owner of a SQLite store, or of the folder]
    #[arg(long, value_name = "USER")]
    pub(crate) owner: Option<String>,
    /// Only this app's
    #[arg(long, value_name = "NAME")]
    pub(crate) app: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Audit {
    /// The files, in the order in which PHP reads them; a folder is searched for .htaccess and .user.ini
    #[arg(required = true, value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,
    /// The version whose defaults apply [default: the one in a path like /etc/php/8.3/, else 8.2]
    #[arg(long, value_name = "X.Y", value_parser = crate::audit::version)]
    pub(crate) php_version: Option<(u8, u8)>,
}
