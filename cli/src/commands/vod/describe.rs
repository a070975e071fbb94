//! The options with which a publisher describes an item.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use hindcast_node::api;
use hindcast_proto::{
    basics::{
        limits,
        units::{Moment, ParseError},
    },
    vod::catalogue::{Attachment, Entry, Metadata, Role},
};
use jiff::tz::TimeZone;

use crate::{Exit, client::Client, options};

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Metadata")]
pub(crate) struct Describing {
    /// Take it from TV-Anytime, MPEG-7 or an MPEG-21 DID; the options below go before that
    #[arg(long, value_name = "FILE")]
    metadata: Option<PathBuf>,
    /// The item's title [default: the file's name, or the channel's and the time]
    #[arg(long, value_name = "T")]
    pub title: Option<String>,
    /// The title of its series
    #[arg(long, value_name = "T")]
    series: Option<String>,
    /// Its title within that
    #[arg(long, value_name = "T")]
    episode: Option<String>,
    /// What it is about
    #[arg(long, value_name = "TEXT")]
    synopsis: Option<String>,
    /// Its genre
    #[arg(long, value_name = "TEXT")]
    genre: Option<String>,
    /// Its language, such as en-GB
    #[arg(long, value_name = "TAG")]
    language: Option<String>,
    /// Who made it
    #[arg(long, value_name = "NAME")]
    originator: Option<String>,
    /// When it was made: 2026-12-21, 2026-12 or 2026
    #[arg(long, value_name = "DATE")]
    produced: Option<String>,
    /// When it was released
    #[arg(long, value_name = "DATE")]
    released: Option<String>,
    /// The age that viewers should have, or 0
    #[arg(long, value_name = "YEARS", alias = "min-age")]
    minimum_age: Option<u8>,
    /// The collection, and so the Atom feed, that it is in
    #[arg(long, value_name = "NAME")]
    collection: Option<String>,
    /// No node gives it out before this time; 20:15 is the next such
    #[arg(long, value_name = "TIME", value_parser = coming)]
    available_from: Option<Moment>,
    /// Nor from this time on
    #[arg(long, value_name = "TIME", value_parser = coming)]
    available_until: Option<Moment>,
    /// Nor after this long, from --available-from or from now
    #[arg(long, value_name = "LENGTH", conflicts_with = "available_until")]
    available_for: Option<options::Lasting>,
    /// Take its window away
    #[arg(long, conflicts_with_all = ["available_from", "available_until", "available_for"])]
    always_available: bool,
    /// Its picture: PNG, JPEG, GIF or WebP
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
    /// XML on payment
    #[arg(long, value_name = "FILE")]
    payment: Option<PathBuf>,
    /// XML on advertising
    #[arg(long, value_name = "FILE")]
    advertising: Option<PathBuf>,
    /// XML on its layers
    #[arg(long, value_name = "FILE")]
    scalability: Option<PathBuf>,
    /// Any other file to go with it; may be repeated
    #[arg(long, value_name = "FILE")]
    attach: Vec<PathBuf>,
}

/// A time of day alone is the next such, where elsewhere it is the latest.
fn coming(text: &str) -> Result<Moment, ParseError> {
    let ahead_ms = if text.contains('-') { 0 } else { 86_400_000 };
    Moment::parse(text, options::system_ms() + ahead_ms, &TimeZone::system())
}

/// What the options come to. All of it is read and checked before anything is published.
pub(super) struct Described {
    pub description: api::Description,
    files: Vec<(Attachment, Vec<u8>)>,
}

impl Describing {
    /// Changes what an item has, or starts afresh.
    pub(super) fn read(&self, old: Option<&api::Item>) -> Result<Described> {
        let (mut description, old) =
            (api::Description::default(), old.cloned().unwrap_or_default());
        let mut it = old.metadata;
        if let Some(path) = &self.metadata {
            let read = Metadata::read(&options::read_bytes(
                path,
                "metadata file",
                options::TEXT_FILE_BYTES,
            )?);
            let old = std::mem::replace(
                &mut it,
                read.with_context(|| format!("cannot take metadata from {}", path.display()))?,
            );
            it.collection = old.collection;
            it.title = Some(it.title).filter(|it| !it.is_empty()).unwrap_or(old.title);
        }
        let texts = [
            (&mut it.title, &self.title),
            (&mut it.series, &self.series),
            (&mut it.episode, &self.episode),
            (&mut it.synopsis, &self.synopsis),
            (&mut it.genre, &self.genre),
            (&mut it.language, &self.language),
            (&mut it.originator, &self.originator),
            (&mut it.produced, &self.produced),
            (&mut it.released, &self.released),
            (&mut it.collection, &self.collection),
        ];
        for (text, given) in texts {
            given.iter().for_each(|given| text.clone_from(given));
        }
        it.minimum_age = self.minimum_age.map_or(it.minimum_age, |age| (age > 0).then_some(age));
        description.metadata = it.tidy().map_err(|error| Exit::Usage(error.to_string()))?;
        ensure!(
            self.title.is_none() || !description.metadata.title.is_empty(),
            Exit::Usage("an item needs a title; give one with --title".into())
        );

        let time_ms = |moment: &Moment| match moment {
            Moment::At(time_ms) => *time_ms,
            Moment::Ago(length_ms) => options::system_ms().saturating_sub(*length_ms),
            _ => 0,
        };
        let from_ms = self.available_from.as_ref().map(time_ms);
        crate::output::warn(self.available_for.and_then(|it| it.slip("--available-for")));
        let after_ms = self
            .available_for
            .map(|it| from_ms.unwrap_or_else(options::system_ms).saturating_add(it.length.0));
        if !self.always_available {
            description.available_from_ms = from_ms.or(old.available_from_ms);
            description.available_until_ms =
                self.available_until.as_ref().map(time_ms).or(after_ms).or(old.available_until_ms);
        }
        Entry::check_window(description.available_from_ms, description.available_until_ms)
            .map_err(|error| Exit::Usage(error.to_string()))?;
        Ok(Described { description, files: self.files()? })
    }

    fn files(&self) -> Result<Vec<(Attachment, Vec<u8>)>> {
        let parts = [
            (Role::Image, &self.image),
            (Role::Payment, &self.payment),
            (Role::Advertising, &self.advertising),
            (Role::Scalability, &self.scalability),
        ];
        let parts = parts.into_iter().filter_map(|(role, path)| Some((role, path.as_ref()?)));
        let mut files: Vec<(Attachment, _)> = Vec::new();
        for (role, path) in parts.chain(self.attach.iter().map(|path| (Role::File, path))) {
            let bytes =
                options::read_bytes(path, "file to attach", limits::ATTACHMENT_BYTES as u64)?;
            let attachment = Attachment::new(
                &path.file_name().unwrap_or_default().to_string_lossy(),
                role,
                &bytes,
            );
            let attachment =
                attachment.with_context(|| format!("cannot attach {}", path.display()))?;
            let is_new = files.len() < limits::ATTACHMENTS
                && files.iter().all(|(it, _)| it.name != attachment.name);
            ensure!(
                is_new,
                Exit::Usage(format!(
                    "an item has up to {} attached files, each with a name of its own",
                    limits::ATTACHMENTS
                ))
            );
            files.push((attachment, bytes));
        }
        Ok(files)
    }
}

impl Described {
    pub(super) async fn attach(self, client: &Client, mut item: api::Item) -> Result<api::Item> {
        for (it, bytes) in self.files {
            let request = client
                .post(&["items", &item.id, "files", &it.name])
                .query(&[("role", it.role)])
                .body(bytes);
            item = client.call(request).await.with_context(|| {
                format!("\"{}\" is published, but without {}", item.title, it.name)
            })?;
        }
        Ok(item)
    }
}
