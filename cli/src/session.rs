//! Gets a command a node to talk to: the running one, or one in this process.

use std::{
    cell::Cell,
    net::{Ipv4Addr, TcpListener, UdpSocket},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use hindcast_node::{Config, DEFAULT_PORT, Endpoint, Multiaddr, Node, api};
use hindcast_proto::{basics::link::Link, records::access::GrantFile};
use tempfile::TempDir;
use tokio::{
    runtime::Handle,
    task::block_in_place,
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Exit,
    client::Client,
    log,
    options::{Global, read_grant},
    output,
    settings::NodeOptions,
    settings::{self, Settings},
    turns::{self, Loan, Lock},
};

/// Where the packaged service keeps its data.
const SERVICE_DATA: &str = "/var/lib/hindcast";
/// How long a node that is told to stop may go on starting.
const START_GRACE: Duration = Duration::from_millis(1500);
/// How long a command waits for a node that is starting, and after how long it says so.
const START_DEADLINE: Duration = Duration::from_secs(150);
const START_NOTICE: Duration = Duration::from_secs(2);
/// How far a `hindcast node` that was launched first may lag behind a command. Both do the same work
/// up to here, so a busy machine slows both. The long one is for a command that would otherwise fail.
const SHORT_GRACE: Duration = Duration::from_millis(300);
const LONG_GRACE: Duration = Duration::from_secs(1);

pub(crate) fn is_default_port_taken(ip: Ipv4Addr) -> bool {
    TcpListener::bind((ip, DEFAULT_PORT)).is_err() || UdpSocket::bind((ip, DEFAULT_PORT)).is_err()
}

pub(crate) struct Session {
    pub client: Client,
    /// The node, if it runs in this process.
    own: Option<Node>,
    loan: Option<Loan>,
    _folder: Option<TempDir>,
}

/// What a command gets that needs a lasting node.
enum Turn {
    Running(Client),
    Start(Loan, Lock),
}

/// The data folder that commands look in: the service's, if that runs and the user has no node.
pub(crate) fn folder(global: &Global) -> Result<PathBuf> {
    let is_running =
        |data: &Path| turns::is_claimed(data) || Endpoint::find(data).is_ok_and(|it| it.is_some());
    let is_service = global.named_data()?.is_none()
        && is_running(SERVICE_DATA.as_ref())
        && !global.data().is_ok_and(|it| is_running(&it));
    if is_service { Ok(SERVICE_DATA.into()) } else { global.data() }
}

/// The node on a folder. It waits for one that is starting, and for `grace` in case one is about to.
async fn await_node(data: &Path, grace: Duration) -> Result<Option<Endpoint>> {
    let (began, mut has_told) = (Instant::now(), false);
    loop {
        let was_claimed = turns::is_claimed(data);
        let found = Endpoint::find(data)
            .with_context(|| format!("cannot read the data folder {}", data.display()))?;
        // During a start, what is found may be the address of a node that was killed.
        let (is_starting, waited) = (was_claimed || turns::is_claimed(data), began.elapsed());
        if !is_starting && (found.is_some() || waited >= grace) {
            return Ok(found);
        } else if waited > START_DEADLINE {
            bail!(
                "the node on {} is still starting; look at its log, and try again",
                data.display()
            );
        } else if waited > START_NOTICE && !std::mem::replace(&mut has_told, true) {
            output::note("Waiting for the node to start.");
        }
        sleep(turns::POLL).await;
    }
}

/// The node that a command is for, which is given the grants of `--grant`.
async fn look(global: &Global, grace: Duration) -> Result<Option<Client>> {
    let endpoint = match (&global.node, &global.token) {
        (Some(url), Some(token)) => Some(Endpoint::new(url, token)),
        (Some(_), None) => {
            return Err(Exit::Usage(
                "--node needs --token; it is in the file `token` in that node's data folder".into(),
            )
            .into());
        }
        (None, _) => await_node(&folder(global)?, grace).await?,
    };
    let Some(client) = endpoint.map(Client::new).transpose()? else { return Ok(None) };
    give_grants(global, &client).await?;
    Ok(Some(client))
}

/// A command has nothing else to do until it has its node.
fn look_blocking(global: &Global, grace: Duration) -> Result<Option<Client>> {
    block_in_place(|| Handle::current().block_on(look(global, grace)))
}

/// For a command that catches requests to stop, which would otherwise wait for the node too.
async fn unless_stopped<T>(wait: impl Future<Output = Result<T>>) -> Result<T> {
    let mut signals = Signals::catch()?;
    tokio::select! {
        outcome = wait => outcome,
        () = signals.next() => bail!("stopped before the node had started"),
    }
}

/// The running node, for a command that also works without one.
pub(crate) fn find(global: &Global) -> Result<Option<Client>> {
    look_blocking(global, SHORT_GRACE)
}

fn no_node(global: &Global, or: &str) -> anyhow::Error {
    let data = global.data().unwrap_or_default();
    let is_hidden =
        Endpoint::find(SERVICE_DATA.as_ref()).is_err() && matches!(global.named_data(), Ok(None));
    let service = if is_hidden { ". To reach the system's service, use sudo" } else { "" };
    anyhow!(
        "no node is running on {}; start one with `hindcast node`, {or}{service}",
        data.display()
    )
}

/// The node that is running already.
pub(crate) fn running(global: &Global) -> Result<Client> {
    look_blocking(global, LONG_GRACE)?
        .ok_or_else(|| no_node(global, "or name another with --data or --node"))
}

/// Hands a node the grants of `--grant`.
async fn give_grants(global: &Global, client: &Client) -> Result<()> {
    for path in &global.grant {
        let grant = api::Grant { grant: read_grant(path)?, ..Default::default() };
        client.call::<api::Grant>(client.post(&["grants"]).json(&grant)).await?;
    }
    Ok(())
}

/// A start lasts as long as the disk takes, and cannot be cancelled. So a request to stop ends the
/// process, which a data folder bears as it bears a kill.
pub(crate) async fn start_node(config: Config) -> Result<Node> {
    let mut signals = Signals::catch()?;
    let _watch = AbortOnDropHandle::new(tokio::spawn(async move {
        signals.next().await;
        sleep(START_GRACE).await;
        tracing::warn!("stopped before the node had started");
        std::process::exit(1)
    }));
    Ok(Node::start(config).await?)
}

async fn await_turn(global: &Global) -> Result<Turn> {
    let (deadline, mut grace) = (Instant::now() + START_DEADLINE, SHORT_GRACE);
    while Instant::now() < deadline {
        if let Some(client) = look(global, grace).await? {
            return Ok(Turn::Running(client));
        }
        let data = global.data()?;
        if let Some((loan, claim)) = Loan::take(&data)
            && Endpoint::find(&data)?.is_none()
        {
            return Ok(Turn::Start(loan, claim));
        }
        grace = turns::POLL;
    }
    bail!("another command has the data folder, and its node does not answer; stop that command")
}

impl Session {
    fn of(client: Client) -> Self {
        Self { client, own: None, loan: None, _folder: None }
    }

    pub(crate) async fn start(config: Config, folder: Option<TempDir>) -> Result<Self> {
        let node = start_node(config).await?;
        Ok(Self { client: Client::of(&node)?, own: Some(node), loan: None, _folder: folder })
    }

    /// The running node, or else one in the foreground.
    pub(crate) async fn foreground(global: &Global, options: &NodeOptions) -> Result<Self> {
        let (loan, claim) = match unless_stopped(await_turn(global)).await? {
            Turn::Start(loan, claim) => (loan, claim),
            Turn::Running(client) => {
                if *options != NodeOptions::default() {
                    output::note(
                        "warning: a node is running already, so the options for starting one are not used",
                    );
                }
                return Ok(Self::of(client));
            }
        };
        let Settings { mut config, log, .. } = settings::load(global, options)?;
        log::start(&log, "info")?;
        let usual = Config::new(config.data.clone());
        // Nobody asked for the default ports, so a second node on one machine takes others.
        if config.listen == usual.listen && is_default_port_taken(Ipv4Addr::UNSPECIFIED) {
            config.listen = Config::everywhere(0);
        }
        if options.http.is_none()
            && config.http == usual.http
            && TcpListener::bind(&config.http).is_err()
        {
            config.http = "127.0.0.1:0".into();
        }
        config.grants.truncate(config.grants.len() - global.grant.len());
        let session = Self { loan: Some(loan), ..Self::start(config, None).await? };
        drop(claim);
        session.with_grants(global).await
    }

    async fn with_grants(self, global: &Global) -> Result<Self> {
        match give_grants(global, &self.client).await {
            Ok(()) => Ok(self),
            Err(error) => {
                self.close().await;
                Err(error)
            }
        }
    }

    /// Asks one thing about a channel, of the running node or else of a viewer.
    pub(crate) async fn ask<T>(
        global: &Global,
        channel: &str,
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<T> {
        let (mut signals, session) = (Signals::catch()?, Self::viewer(global, channel, &[]).await?);
        session
            .run(&mut signals, work)
            .await?
            .ok_or_else(|| anyhow::anyhow!("interrupted before the end"))
    }

    /// The running node, or else a viewer that lasts as long as the command and stores nothing.
    pub(crate) async fn viewer(
        global: &Global,
        channel: &str,
        peers: &[Multiaddr],
    ) -> Result<Self> {
        let needs_node = !Link::is_meant(channel) && peers.is_empty() && global.grant.is_empty();
        let grace = if needs_node { LONG_GRACE } else { Duration::ZERO };
        if let Some(client) = unless_stopped(look(global, grace)).await? {
            if !peers.is_empty() {
                output::note("warning: a node is running already, so --peer is not used");
            }
            return Ok(Self::of(client));
        }
        if needs_node {
            return Err(no_node(global, "or give a hindcast:// link"));
        }
        log::start(&log::Choice::default().under(global), "warn")?;
        let folder = tempfile::Builder::new().prefix("hindcast-viewer-").tempdir()?;
        if !global.grant.is_empty() {
            // A grant is for one peer id, so the viewer goes by that of the data folder.
            let data = global.data()?;
            hindcast_node::peer_id(&data)?;
            std::fs::copy(data.join("identity"), folder.path().join("identity"))?;
        }
        let mut config = Config::new(folder.path().into());
        // Other viewers fetch live video from it. Where all members are on this machine, so are they.
        let mut linked = channel.parse::<Link>().map(|link| link.addresses).unwrap_or_default();
        for path in &global.grant {
            linked.extend(read_grant(path)?.parse::<GrantFile>()?.addresses);
        }
        let mut members = peers.iter().map(Multiaddr::to_string).chain(linked);
        let is_local = members.all(|it| it.starts_with("/ip4/127.") || it.starts_with("/ip6/::1/"));
        config.listen = if is_local {
            Config::addresses(Ipv4Addr::LOCALHOST.into(), 0)
        } else {
            Config::everywhere(0)
        };
        (config.http, config.peers, config.temporary) =
            ("127.0.0.1:0".into(), peers.to_vec(), true);
        Self::start(config, Some(folder)).await?.with_grants(global).await
    }

    pub(crate) fn is_own(&self) -> bool {
        self.own.is_some()
    }

    /// Runs `work`, and returns `None` if the user interrupts it. Stops an own node afterwards.
    pub(crate) async fn run<T>(
        self,
        signals: &mut Signals,
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<Option<T>> {
        let outcome = tokio::select! {
            outcome = work(&self.client) => outcome.map(Some),
            () = signals.next() => Ok(None),
        };
        self.close().await;
        outcome
    }

    /// As [`Self::run`], but an own node then runs on until the user interrupts it, or until a
    /// `hindcast node` that was launched with this command takes its work over.
    pub(crate) async fn run_and_stay(
        mut self,
        signals: &mut Signals,
        work: impl AsyncFnOnce(&Client) -> Result<()>,
    ) -> Result<()> {
        let Some(mut loan) = self.loan.take() else {
            return self.run(signals, work).await.map(drop);
        };
        let is_done = Cell::new(false);
        let stay = async |client: &Client| {
            let work = async {
                work(client).await?;
                is_done.set(true);
                output::note("The node runs until you press Ctrl-C.");
                std::future::pending().await
            };
            tokio::select! {
                failure = work => failure,
                () = loan.recalled(|| is_done.get()) => {
                    output::note("`hindcast node` has started on the same data folder, and takes over.");
                    Ok(())
                }
            }
        };
        let outcome = self.run(signals, stay).await.map(drop);
        loan.end_with_process();
        outcome
    }

    pub(crate) async fn close(self) {
        self.loan.into_iter().for_each(Loan::end_with_process);
        if let Some(node) = self.own
            && let Err(error) = node.shutdown().await
        {
            tracing::error!("{error}");
        }
    }
}

/// Requests to stop. From its making on, none ends the process by itself.
#[cfg(unix)]
pub(crate) struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    pub(crate) fn catch() -> Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub(crate) async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// Requests to stop.
#[cfg(not(unix))]
pub(crate) struct Signals;

#[cfg(not(unix))]
impl Signals {
    pub(crate) fn catch() -> Result<Self> {
        Ok(Self)
    }

    pub(crate) async fn next(&mut self) {
        let _ = tokio::signal::ctrl_c().await;
    }
}
