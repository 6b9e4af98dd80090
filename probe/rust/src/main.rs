//! The probe app as a server. `probe/README.md` lists its variables and routes.

use std::process::ExitCode;

use handstamp::{BoxError, SessionLayer};

async fn run() -> Result<(), BoxError> {
    let folder = probe::variable("STORE")
        .is_none()
        .then(tempfile::tempdir)
        .transpose()?;
    let manager = probe::manager(folder.as_ref().map_or(".".as_ref(), |it| it.path())).await?;
    if std::env::args()
        .nth(1)
        .is_some_and(|front| front == "actix")
    {
        return probe::actix::serve(manager).await;
    }
    probe::serve(
        probe::routes(probe::variable("PAGES").map(Into::into)).layer(SessionLayer::new(manager)),
    )
    .await
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    run().await.map_or_else(
        |error| {
            eprintln!("probe: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
