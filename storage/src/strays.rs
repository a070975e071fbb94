//! What a disk or the bucket has, and the data folder does not know of. It is taken up, unless it was deleted.

use hindcast_proto::basics::id::ChannelId;

use crate::{
    Error, Object, Result, Store, Subject,
    channel::Name,
    disks::Work,
    files::{self, At},
    inventory,
};

impl Store {
    /// The channels and items that are on some disk, and have no folder in the data folder. What is left of those that
    /// were deleted is removed.
    pub fn strays(&self) -> Vec<Subject> {
        let mut strays = Vec::new();
        for (disk, is_item) in
            self.disks().all().iter().skip(1).flat_map(|it| [(it, false), (it, true)])
        {
            let folder = disk.path.join(Subject::kind(is_item));
            for path in disk.run(Work::Read, move || files::list(&folder)).unwrap_or_default() {
                let _burying = self.shared.burying.lock();
                let subject = files::named::<ChannelId>(&path).map(|id| Subject { is_item, id });
                let is_trash = path.extension().is_some_and(|it| it == "trash")
                    && files::named::<ChannelId>(&path.with_extension("")).is_some();
                if is_trash || subject.is_some_and(|it| self.is_deleted(it)) {
                    let _ = disk.run(Work::Long, move || files::discard(&path));
                } else {
                    strays.extend(subject.filter(|it| !self.root().join(it.to_string()).exists()));
                }
            }
        }
        strays.sort();
        strays.dedup();
        strays
    }

    pub fn is_deleted(&self, subject: Subject) -> bool {
        self.shared.tombstone(subject).exists()
    }

    /// The objects that no slice needs any more.
    pub fn litter(&self) -> Vec<Object> {
        self.shared.litter.lock().iter().copied().collect()
    }

    pub fn is_litter(&self, object: &Object) -> bool {
        self.shared.litter.lock().contains(object)
    }

    /// Adds an object to those, or takes one off that has been deleted.
    pub fn set_litter(&self, object: Object, is_litter: bool) {
        match is_litter {
            true => self.shared.throw_away(Some(object)),
            false => drop(self.shared.litter.lock().remove(&object)),
        }
    }

    /// Makes a slice's folder from the inventory at the end of its object. Its channel or item takes it up as it does
    /// the slices of a disk that is back, after [`Self::note_restored`].
    pub fn restore(&self, object: Object, text: &[u8]) -> Result<()> {
        let found = inventory::parse_all(text);
        let channel = found
            .descriptor
            .as_ref()
            .filter(|it| it.id() == object.subject.id && it.is_authentic());
        let is_signed = channel.zip(found.summary.as_ref()).is_some_and(|(channel, it)| {
            channel.vouches_for(it)
                && it.span.start == object.slice_ms
                && it.is_of(found.headers.iter())
        });
        if found.is_torn
            || found.holdings.object() != Some(object.id)
            || !is_signed && !object.subject.is_item
        {
            return Err(Error::Damaged(
                object.to_string().into(),
                "it does not end as Hindcast's objects do".into(),
            ));
        }
        let tag = Some(found.summary.as_ref().map_or(object.id, |it| it.tag()));
        let name = Name { key: object.slice_ms, tag, object: Some(object.id) };
        let (draft, slices) = (
            self.root().join("restored"),
            self.root().join(object.subject.to_string()).join("slices"),
        );
        if slices.join(name.to_string()).exists() {
            return Ok(());
        }
        [&draft, &slices].into_iter().try_for_each(|it| files::create_private_folder(it))?;
        found.rewrite(&draft)?;
        std::fs::rename(&draft, slices.join(name.to_string())).at(&slices)?;
        files::sync_names(&slices)
    }

    pub fn note_restored(&self) {
        self.disks().home.stir();
    }
}
