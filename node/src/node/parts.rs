//! Builds every part of a node from the lowest floor up, and hands each the parts that it uses.
//! No part knows this file.

use std::sync::Arc;

use hindcast_proto::{
    basics::{id::ChannelId, limits, signed::SecretKey},
    formats::ppsp,
};
use hindcast_storage::{Logbook, Store};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{
    access::Gates,
    base::{
        config::Config,
        error::Result,
        opening::{Left, Opening},
        tasks::Tasks,
    },
    catalogue::{Clips, Enclosures, Site, Subjects, Subscriptions, Tracker},
    channel::Policy,
    convert::{Mp4Clips, Renditions},
    dvr::{Desk, Expunger, Maker, MediaFolder, Scribe, Takes},
    http::{self, Audiences},
    ingest::{CatchUp, Claims, Door, Guides, Importer, Ingest},
    keeping::Driver,
    logbook::{Answerer, Bookkeeper, Inquirer, Logger, RecordingLogger},
    membership::{Channels, Directory, Enrolment, Presence, Room, Shelf, Sleepers},
    net::{Net, Searches},
    operate::{
        self, Alerts, Caches, ChannelReport, Checkup, Cluster, Configured, Declarations,
        DeclaredLineups, Events, Grants, Invitations, Joiner, Lineups, ListImporter, Maintenance,
        Metrics, NodeReport, Orders, PeerReport, Publishers, Purger, Revocations, Rouser,
        UpkeepReport, ViewerDesk, Webhooks,
    },
    record::{Copier, Expiry, Newest, Puller, Recorder, Recovery, Redater, RepairProgress, Spares},
    replay::{Reader, Watches},
    serve::{Clerks, Server},
    transfer::{Asker, Fetcher, Giver, Lanes, LiveTree, Shards, SharedCache, Traffic, Usage},
    upkeep::{Auditor, DiskWatch, Scrub, Sealer, Stores, Stower},
    vod::{
        Downloads, Folders, ItemReport, Library, News, Opener, PeerItems, Publisher, Shares,
        Succession, Swarms, Uploader,
    },
};

/// Makes a part from clones of its handles.
macro_rules! build {
    ($($part:ident)::+($($handle:expr),* $(,)?)) => {
        Arc::new($($part)::+::new($($handle.to_owned()),*))
    };
}

/// The parts that the node itself starts, reloads or stops.
pub(super) struct Parts {
    pub gates: Arc<Gates>,
    pub channels: Arc<Channels>,
    pub traffic: Arc<Traffic>,
    pub usage: Arc<Usage>,
    pub ingest: Arc<Ingest>,
    pub declarations: Arc<Declarations>,
    pub declared_lineups: Arc<DeclaredLineups>,
    pub server: Arc<Server>,
    pub opening: Arc<Opening>,
    pub store: Arc<Store>,
    pub bookkeeper: Arc<Bookkeeper>,
    disk_watch: Arc<DiskWatch>,
    stower: Arc<Stower>,
    shelf: Arc<Shelf>,
    auditor: Arc<Auditor>,
    scrub: Arc<Scrub>,
    sealer: Arc<Sealer>,
    uploader: Arc<Uploader>,
    shares: Arc<Shares>,
    news: Arc<News>,
    folders: Arc<Folders>,
    succession: Arc<Succession>,
    subscriptions: Arc<Subscriptions>,
    tracker: Arc<Tracker>,
    joiner: Arc<Joiner>,
    guides: Arc<Guides>,
    lineups: Arc<Lineups>,
    rouser: Arc<Rouser>,
    list_importer: Arc<ListImporter>,
    media_folder: Arc<MediaFolder>,
    publishers: Arc<Publishers>,
    webhooks: Arc<Webhooks>,
    events: Arc<Events>,
    alerts: Arc<Alerts>,
    cluster: Arc<Cluster>,
}

impl Parts {
    pub(super) fn build(
        config: &Config,
        tasks: &Tasks,
        (net, key): (&Net, SecretKey),
        (store, policy): (&Arc<Store>, Arc<Policy>),
        site: &Arc<Site>,
        door: &Arc<Door>,
    ) -> (Self, Audiences) {
        let Config { data, quota_bytes, scrub_period, peers: seeds, listen, .. } = config;
        let (seek_times, segment_times) = (operate::seconds(), operate::seconds());

        // net, access and membership
        let (opened, mut to_start) = mpsc::channel(limits::CHANNELS);
        let opening = Arc::new(Opening::default());
        // Until the folders are listed, no task may take them for open.
        opening.change(|left| left.channels = 1);
        let searches = build!(Searches(net, seeds));
        let gates = build!(Gates(net, store, policy.disk));
        let (calling, calls) = mpsc::channel(64);
        let calls = Arc::new(tokio::sync::Mutex::new(calls));
        let sleepers = build!(Sleepers(net, store, calling));
        let channels = build!(Channels(net, tasks, gates, policy, sleepers, opened));
        let shelf = build!(Shelf(channels));
        let room = build!(Room(store, channels, shelf));
        let enrolment = build!(Enrolment(net, store, channels, shelf));
        let presence = build!(Presence(net, gates, channels));
        let directory = build!(Directory(net, searches, channels, gates));

        // transfer
        let traffic = build!(Traffic(config.max_upload, config.max_download));
        traffic.repair.set_rate(Some(config.repair_rate));
        let (usage, lanes) = (Usage::new(data, store.clone()), Lanes::new(net.clone()));
        let cache = SharedCache::new(config.cache_bytes);
        let asker = build!(Asker(net, traffic, lanes));
        let shards = build!(Shards(net, traffic, asker, cache));
        let fetcher = build!(Fetcher(net, tasks, traffic, lanes, asker, cache, shards));
        let live_tree = build!(LiveTree(net, traffic, lanes, usage, fetcher));
        let giver = build!(Giver(traffic, usage, fetcher, live_tree));

        // ingest
        let claims = build!(Claims(net, store, channels, gates, enrolment, directory));
        let ingest = build!(Ingest(net, channels, room, fetcher, claims, door));
        let importer = build!(Importer(net, store, channels, room, claims));
        let guides = build!(Guides(tasks, channels));
        let catch_up = build!(CatchUp(ingest, importer, fetcher));

        // record
        let driver = build!(Driver(net));
        let spares = build!(Spares(store, channels, room, driver));
        let copier = build!(Copier(net, room, spares));
        let newest = build!(Newest(net, fetcher, copier));
        let repair_progress = build!(RepairProgress(channels, traffic));
        let puller = build!(Puller(traffic, fetcher, copier, repair_progress));
        let expiry = build!(Expiry(tasks, channels, enrolment));
        let redater = build!(Redater(room, fetcher));
        let recovery = build!(Recovery(store, quota_bytes));
        let recorder = build!(Recorder(newest, driver, puller, expiry, redater, recovery));

        // replay
        let reader = build!(Reader(seek_times, usage, fetcher));
        let watches = build!(Watches(usage, fetcher, reader));

        // vod
        let library = build!(Library(net, tasks, store, gates, room, usage, channels));
        let uploader = build!(Uploader(traffic));
        let shares = build!(Shares(net, store, presence, driver, traffic, asker, library, shards));
        let swarms = build!(Swarms(net, tasks, store, traffic, asker, library, uploader, shares));
        let news = build!(News(net, library));
        let peer_items = build!(PeerItems(net, library, news));
        let folders = build!(Folders(tasks, store, shelf, library, swarms));
        let opener =
            build!(Opener(net, searches, gates, asker, library, shares, news, peer_items, folders));
        let succession = build!(Succession(net, store, library, shares, opener));
        let publisher = build!(Publisher(store, room, library, swarms));
        let item_report = build!(ItemReport(net, library, peer_items));

        // catalogue
        let clips = build!(Clips(reader, publisher));
        let enclosures = build!(Enclosures(store, data, quota_bytes, library, publisher));
        let subscriptions =
            build!(Subscriptions(tasks, store, data, library, succession, enclosures));
        let ppsp_peers =
            Arc::new(Mutex::new(ppsp::Tracker::new(config.ppsp_timeout.as_millis() as u64)));
        let subjects = build!(Subjects(net, channels, directory, library, swarms, opener, site));
        let tracker = build!(Tracker(store, data, gates, subjects, config.ppsp, ppsp_peers));

        // convert
        let renditions = build!(Renditions(tasks, config.conversions));
        let mp4_clips = build!(Mp4Clips(tasks, store, data, reader));
        let downloads = build!(Downloads());

        // dvr
        let scribe = build!(Scribe(key));
        let desk = build!(Desk(channels, scribe));
        let takes = build!(Takes(net, tasks, opening, gates, library, shares, opener, scribe));
        let maker = build!(Maker(gates, reader, publisher, scribe, takes, catch_up));
        let expunger = build!(Expunger(maker, takes, scribe, opener, publisher));
        let media_folder = build!(MediaFolder(config.library, store, data, channels, opener));

        // logbook
        let bookkeeper = build!(Bookkeeper(Arc::new(Logbook::new(store)), channels, opening));
        let logger = build!(Logger(bookkeeper, fetcher));
        let recording_logger = build!(RecordingLogger(bookkeeper, library));
        let answerer = build!(Answerer(bookkeeper, logger));
        let inquirer = build!(Inquirer(net, answerer));

        // upkeep
        let auditor = build!(Auditor(channels, library, scrub_period));
        let stores = build!(Stores(channels, library, shelf));
        let scrub = build!(Scrub(store, stores, data, scrub_period));
        let sealer = build!(Sealer(store, stores, policy.seal_after));
        let disk_watch = build!(DiskWatch(store, stores));
        let stower = build!(Stower(net, store, stores, policy, scrub_period));

        // operate
        let maintenance = build!(Maintenance(data, policy, channels));
        maintenance.resume();
        let upkeep_report = build!(UpkeepReport(
            store,
            quota_bytes,
            opening,
            policy,
            channels,
            repair_progress,
            scrub,
            sealer,
            disk_watch,
            stower,
            maintenance
        ));
        let joiner = build!(Joiner(
            net, store, data, channels, gates, shelf, enrolment, directory, ingest, folders, opener
        ));
        let lineups = build!(Lineups(net, searches, store, data, gates, channels, joiner));
        let publishers =
            build!(Publishers(net, searches, store, data, gates, joiner, lineups, opener));
        let declarations = build!(Declarations(
            store, data, channels, enrolment, directory, ingest, joiner, publishers
        ));
        let list_importer =
            build!(ListImporter(gates, channels, enrolment, claims, ingest, guides, lineups));
        let rouser = build!(Rouser(
            net, gates, channels, enrolment, claims, ingest, guides, joiner, lineups, calls
        ));
        let viewer_desk = build!(ViewerDesk(net, tasks, key, gates, channels, site.viewers));
        let declared_lineups = build!(DeclaredLineups(lineups, list_importer));
        let webhooks = build!(Webhooks(config.webhooks));
        let events = build!(Events(net, channels, ingest, webhooks));
        let alerts = build!(Alerts(net, tasks, config.webhooks, site, channels, inquirer, events));
        let caches = build!(Caches(fetcher, renditions, mp4_clips));
        let purger = build!(Purger(
            tasks,
            store,
            opening,
            channels,
            enrolment,
            ingest,
            library,
            bookkeeper,
            caches,
            media_folder
        ));

        let grants = build!(Grants(net, gates, channels, directory, library, lineups, publishers));
        let invitations = build!(Invitations(store, data, gates, grants));
        let revocations = build!(Revocations(channels, library, grants, invitations));
        let channel_report =
            build!(ChannelReport(net, channels, gates, directory, fetcher, ingest, logger));
        let configured = build!(Configured(
            declarations,
            declared_lineups,
            publishers,
            webhooks,
            media_folder,
            bookkeeper
        ));
        let peer_report = build!(PeerReport(net, gates, traffic));
        let node_report = build!(NodeReport(
            net,
            store,
            channels,
            shelf,
            library,
            item_report,
            site,
            subscriptions,
            configured,
            channel_report,
            upkeep_report,
            peer_report
        ));
        let cluster =
            build!(Cluster(net, data, config.name, channels, presence, library, node_report));
        cluster.resume();
        let orders = build!(Orders(net, data, channels, purger, cluster));
        let checkup = build!(Checkup(net, store, seeds, listen, channel_report, node_report));
        let metrics = build!(Metrics(store, channels, seek_times, segment_times, node_report));

        // serve and http
        let clerks = build!(Clerks(
            news,
            lineups,
            rouser,
            publishers,
            viewer_desk,
            takes,
            answerer,
            alerts,
            purger,
            cluster
        ));
        let server = build!(Server(
            net, tasks, channels, gates, live_tree, giver, library, uploader, swarms, presence,
            opening, clerks
        ));
        let playlists = build!(http::Playlists(inquirer));
        let logbook = build!(http::LogbookRoutes(site, channels, directory, inquirer));
        let timeshift = build!(http::TimeshiftRoutes(
            segment_times,
            directory,
            usage,
            fetcher,
            reader,
            renditions,
            mp4_clips,
            playlists
        ));
        let television = build!(http::Television(site, channels, directory, lineups, timeshift));
        let ppsp = build!(http::PpspRoutes(usage, fetcher, site, subjects, tracker));
        let monitoring = build!(http::MonitoringRoutes(
            net,
            seeds,
            opening,
            policy.disk,
            store,
            declarations,
            metrics
        ));
        let routes = Audiences {
            control: vec![
                build!(http::NodeRoutes(
                    traffic,
                    usage,
                    node_report,
                    checkup,
                    maintenance,
                    disk_watch,
                    cluster
                ))
                .routes(),
                build!(http::ChannelRoutes(
                    tasks,
                    shelf,
                    enrolment,
                    directory,
                    joiner,
                    channel_report
                ))
                .routes(),
                build!(http::SourceRoutes(
                    tasks,
                    directory,
                    claims,
                    ingest,
                    importer,
                    channel_report
                ))
                .routes(),
                build!(http::GuideRoutes(tasks, directory, guides)).routes(),
                build!(http::KeepingRoutes(tasks, shelf, directory, expiry, subscriptions))
                    .routes(),
                build!(http::ViewingRoutes(directory, reader, watches)).routes(),
                build!(http::ItemRoutes(
                    tasks,
                    directory,
                    library,
                    opener,
                    publisher,
                    item_report,
                    clips
                ))
                .routes(),
                build!(http::CatalogueRoutes(
                    tasks,
                    library,
                    opener,
                    succession,
                    item_report,
                    site,
                    tracker
                ))
                .routes(),
                build!(http::SubscriptionRoutes(tasks, subscriptions)).routes(),
                build!(http::GrantRoutes(
                    tasks,
                    gates,
                    site,
                    grants,
                    invitations,
                    revocations,
                    publishers
                ))
                .routes(),
                build!(http::ListRoutes(tasks, lineups, list_importer)).routes(),
                build!(http::RecordingRoutes(tasks, channels, joiner, desk, takes)).routes(),
                build!(http::ViewerRoutes(tasks, viewer_desk)).routes(),
                logbook.clone().routes(),
                build!(http::OrderRoutes(tasks, directory, orders)).routes(),
                ppsp.clone().control(),
            ],
            playback: vec![
                timeshift.routes(),
                build!(http::EdgeRoutes(directory, usage)).routes(),
                build!(http::BrowserRoutes(
                    directory, usage, fetcher, opener, renditions, playlists
                ))
                .routes(),
                build!(http::LineupRoutes(channels, site, channel_report)).routes(),
                build!(http::OnDemandRoutes(opener, downloads, site, mp4_clips)).routes(),
                build!(http::AtomRoutes(
                    net,
                    library,
                    downloads,
                    site,
                    subscriptions,
                    channel_report
                ))
                .routes(),
                logbook.playback(),
                ppsp.clone().playback(),
                monitoring.clone().guarded(),
                build!(http::BookingRoutes(tasks, channels, directory, joiner, desk, takes))
                    .routes(),
                build!(http::PageRoutes(
                    net,
                    channels,
                    renditions,
                    directory,
                    fetcher,
                    opener,
                    item_report,
                    channel_report
                ))
                .routes(),
            ],
            open: vec![
                monitoring.probes(),
                ppsp.tracker(),
                television.clone().tuner(),
                television.xtream(),
                build!(http::WebSeedRoutes(opener, site)).routes(),
            ],
        };

        tasks.spawn(policy.disk.clone().guard());
        tasks.spawn(bookkeeper.clone().run());
        // The work of the upper floors on each channel that is opened, joined or only played.
        tasks.spawn(async move {
            while let Some(channel) = to_start.recv().await {
                channel.tasks.spawn(maker.clone().run(channel.clone()));
                channel.tasks.spawn(takes.clone().run(channel.clone()));
                channel.tasks.spawn(expunger.clone().run(channel.clone()));
                channel.tasks.spawn(live_tree.clone().follow(channel.clone()));
                channel.tasks.spawn(recording_logger.clone().run(channel.clone()));
                channel.tasks.spawn(purger.clone().run(channel.clone()));
                recorder.start(&channel);
                logger.start(&channel);
            }
        });
        tasks.spawn(presence.run());

        tasks.spawn(viewer_desk.run());
        tasks.spawn(desk.run());
        let parts = Self {
            gates,
            channels,
            traffic,
            usage,
            ingest,
            declarations,
            server,
            opening,
            store: store.clone(),
            disk_watch,
            stower,
            auditor,
            scrub,
            sealer,
            shelf,
            uploader,
            shares,
            news,
            folders,
            succession,
            subscriptions,
            tracker,
            joiner,
            guides,
            lineups,
            rouser,
            list_importer,
            media_folder,
            publishers,
            declared_lineups,
            webhooks,
            events,
            alerts,
            cluster,
            bookkeeper,
        };
        (parts, routes)
    }

    /// The channels and the items in the data folder.
    pub(super) fn list(&self) -> Result<[Vec<ChannelId>; 2]> {
        self.gates.restore(None)?;
        let (channels, items) = (self.store.channels()?, self.store.items()?);
        self.opening.change(|left| *left = Left { channels: channels.len(), items: items.len() });
        Ok([channels, items])
    }

    /// Takes those up, and starts the tasks that there is one of in a node.
    pub(super) async fn resume(&self, [channels, items]: [Vec<ChannelId>; 2], tasks: &Tasks) {
        self.joiner.resume_all(channels, &self.opening).await;
        tasks.spawn(self.uploader.clone().run());
        self.folders.resume_all(items, &self.opening).await;
        self.store.records().findings().iter().for_each(|finding| tracing::warn!("{finding}"));
        tasks.spawn(self.gates.clone().run());
        tasks.spawn(self.publishers.clone().run());
        tasks.spawn(self.auditor.clone().run());
        tasks.spawn(self.scrub.clone().run());
        tasks.spawn(self.sealer.clone().run());
        tasks.spawn(self.disk_watch.clone().run());
        tasks.spawn(self.stower.clone().run());
        tasks.spawn(self.shares.clone().run());
        tasks.spawn(self.news.clone().run());
        tasks.spawn(self.succession.clone().follow_up());
        tasks.spawn(self.succession.clone().run());
        self.subscriptions.resume_all();
        self.tracker.resume();
        tasks.spawn(self.joiner.clone().keep_trying());
        tasks.spawn(self.guides.clone().run());
        tasks.spawn(self.lineups.clone().run());
        tasks.spawn(self.rouser.clone().run());
        tasks.spawn(self.list_importer.clone().run());
        tasks.spawn(self.media_folder.clone().run());
        self.webhooks.start(tasks);
        tasks.spawn(self.events.clone().run());
        tasks.spawn(self.alerts.clone().run());
        tasks.spawn(self.cluster.clone().run());
        tasks.spawn(self.shelf.clone().run());
        tasks.spawn(self.usage.clone().run());
    }
}
