//! The `handstamp` command, for operators.

mod args;
mod audit;
mod check;
#[cfg(unix)]
mod export;
mod incidents;
mod output;
mod place;
mod progress;
#[cfg(unix)]
mod proxy;
mod report;
mod revoke;
mod sessions;
mod upkeep;

use std::{io, process::ExitCode, time::Duration};

use args::{Args, Command};
use clap::{CommandFactory, Parser, error::ContextKind};
use handstamp::{Config, Manager};
use output::{Output, plain};

/// The system's allocator costs the proxy a tenth of its time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Why the command stops early. Each has its own exit code.
enum Failure {
    /// Nothing matched, an audit or a check has findings, or the operator declined.
    No(String),
    Usage(String),
    Store(handstamp::Error),
    Output(io::Error),
}

type Outcome = Result<(), Failure>;

impl From<handstamp::Error> for Failure {
    fn from(error: handstamp::Error) -> Self {
        Self::Store(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

fn store_url(args: &Args) -> Result<&str, Failure> {
    args.store.as_deref().ok_or_else(|| {
        Failure::Usage("name the store with --store URL, or set HANDSTAMP_STORE".into())
    })
}

async fn open(args: &Args) -> Result<Manager, Failure> {
    let url = place::url_of(store_url(args)?)?;
    // The app's configuration is not known here. With the longest limits, those stored in each record decide.
    let config = (Config::new()
        .idle_timeout(Duration::MAX)
        .absolute_timeout(Duration::MAX))
    .remember_for(Duration::MAX)
    .store_timeout(Duration::from_secs(10))
    .gc_every(Duration::ZERO);
    let mut builder = Manager::builder().url(url).config(config);
    if let Some(name) = args.realm.as_ref().filter(|name| !name.is_empty()) {
        builder = builder.realm(name);
    }
    if let Some(path) = &args.maxmind {
        builder = builder.maxmind(path);
    }
    Ok(builder.existing_store().open().await?)
}

async fn run(args: Args) -> Outcome {
    let output = Output { json: args.json };
    match &args.command {
        Command::Report(command) => report::run(&open(&args).await?, command, output).await,
        Command::Sessions(command) => {
            sessions::run(&open(&args).await?, store_url(&args)?, command, output).await
        }
        Command::Incidents(command) => incidents::run(&open(&args).await?, command, output).await,
        #[cfg(unix)]
        Command::Proxy(options) => proxy::run(&args, options).await,
        Command::RotateKey => upkeep::rotate_key(&open(&args).await?, output).await,
        Command::Gc => upkeep::gc(&open(&args).await?, output).await,
        Command::Stats => upkeep::stats(&open(&args).await?, output).await,
        Command::Check { url } => {
            let given = url.as_deref().map_or_else(|| store_url(&args), Ok)?;
            check::run(&place::url_of(given)?, output).await
        }
        Command::Audit(command) => audit::run(command, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Args::command(), "handstamp", &mut script);
            Ok(io::Write::write_all(&mut io::stdout(), &script)?)
        }
    }
}

/// Hides arguments that clap would repeat in an error, since one may be a store's URL with a password, or an ID.
fn without_secrets(mut error: clap::Error) -> clap::Error {
    for kind in [
        ContextKind::InvalidArg,
        ContextKind::InvalidValue,
        ContextKind::InvalidSubcommand,
    ] {
        if error
            .get(kind)
            .map(ToString::to_string)
            .is_some_and(|text| text.contains([':', '@']) || text.len() > 40)
        {
            error.insert(
                kind,
                clap::error::ContextValue::String("(not shown)".into()),
            );
            error.remove(ContextKind::Suggested);
        }
    }
    error
}

/// Only the proxy has work for several cores.
fn runtime(args: &Args) -> io::Result<tokio::runtime::Runtime> {
    let mut builder = match (
        &args.command,
        std::thread::available_parallelism().map_or(1, usize::from),
    ) {
        #[cfg(unix)]
        (Command::Proxy(_), 2..) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    builder.enable_all().build()
}

fn main() -> ExitCode {
    let mut args = Args::try_parse().unwrap_or_else(|error| without_secrets(error).exit());
    args.store = args
        .store
        .filter(|url| !url.is_empty())
        .or_else(|| place::of_proxy(&args.command));
    let outcome = runtime(&args)
        .map_err(Failure::from)
        .and_then(|runtime| runtime.block_on(run(args)));
    let (code, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(Failure::No(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
        Err(Failure::Store(error)) => (3, error.to_string()),
        Err(Failure::Output(error)) => (3, format!("cannot write: {error}")),
    };
    eprintln!("handstamp: {}", plain(&message));
    ExitCode::from(code)
}
