//! Pages in `tantivy`: a document for each, with its words and with the page itself.

use std::{
    collections::{BTreeMap, HashMap},
    io::{Read, Write},
    path::Path,
};

use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use hindcast_proto::{
    basics::codec,
    logbook::{self, Page},
};
use tantivy::{
    DocAddress, IndexReader, IndexSettings, IndexWriter, ReloadPolicy, Result, Searcher,
    TantivyDocument, TantivyError, Term,
    collector::DocSetCollector,
    directory::MmapDirectory,
    indexer::LogMergePolicy,
    query::{BooleanQuery, PhraseQuery, Query, TermQuery},
    schema::{
        self, FAST, Field, INDEXED, IndexRecordOption, STORED, Schema, TextFieldIndexing,
        TextOptions, Value,
    },
};

use super::{Chapter, Mark, Sieve, Waiting};
use crate::files;

/// The least that `tantivy` takes. A writer lasts for one commit, so an idle node has none.
const WRITER_BYTES: usize = 15_000_000;
const PAGE_BYTES: u64 = 64 << 20;
const NUMBERS: [&str; 4] = ["chapter", "unit", "digest", "erasures"];
/// No word of a page has a capital, so these stand for what else it has.
const EVENTS: &str = "E";
const SPLICES: &str = "S";

pub(super) struct Index {
    index: tantivy::Index,
    reader: IndexReader,
    numbers: [Field; 4],
    key: Field,
    words: Field,
    page: Field,
}

pub(super) struct Found {
    searcher: Searcher,
    page: Field,
    places: BTreeMap<u64, DocAddress>,
}

impl Index {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut schema = Schema::builder();
        let options = |name| {
            if name == NUMBERS[0] {
                schema::NumericOptions::from(FAST | INDEXED)
            } else {
                FAST.into()
            }
        };
        let numbers = NUMBERS.map(|name| schema.add_u64_field(name, options(name)));
        let positions = TextFieldIndexing::default()
            .set_tokenizer("whitespace")
            .set_fieldnorms(false)
            .set_index_option(IndexRecordOption::WithFreqsAndPositions);
        let words =
            schema.add_text_field("words", TextOptions::default().set_indexing_options(positions));
        let (key, page) =
            (schema.add_bytes_field("key", INDEXED), schema.add_bytes_field("page", STORED));
        files::create_private_folder(path).map_err(std::io::Error::other)?;
        let settings =
            IndexSettings { docstore_compress_dedicated_thread: false, ..Default::default() };
        let index = tantivy::Index::builder().schema(schema.build()).settings(settings);
        let index = index.open_or_create(MmapDirectory::open(path)?)?;
        let reader = index
            .reader_builder()
            .reload_policy(ReloadPolicy::Manual)
            .doc_store_cache_num_blocks(0)
            .try_into()?;
        Ok(Self { index, reader, numbers, key, words, page })
    }

    pub(super) fn marks(&self) -> Result<HashMap<Chapter, BTreeMap<u64, Mark>>> {
        let mut all = HashMap::<Chapter, BTreeMap<u64, Mark>>::new();
        for segment in self.reader.searcher().segment_readers() {
            let columns = NUMBERS
                .iter()
                .map(|it| segment.fast_fields().u64(it))
                .collect::<Result<Vec<_>>>()?;
            for document in segment.doc_ids_alive() {
                let [chapter, unit, digest, erasures] =
                    [0, 1, 2, 3].map(|it| columns[it].first(document).unwrap_or(0));
                all.entry(chapter).or_default().insert(unit, Mark { digest, erasures });
            }
        }
        Ok(all)
    }

    fn document(&self, key: &[u8], numbers: [u64; 4], page: &Page) -> Result<TantivyDocument> {
        let (mut document, mut packed) =
            (TantivyDocument::new(), DeflateEncoder::new(Vec::new(), Compression::default()));
        self.numbers.into_iter().zip(numbers).for_each(|(field, it)| document.add_u64(field, it));
        let lines = page.tracks.iter().flat_map(|it| &it.lines);
        let mut words = Vec::from_iter(lines.flat_map(|it| logbook::words(&it.text)));
        words.extend((!page.events.is_empty() || !page.splices.is_empty()).then(|| EVENTS.into()));
        words.extend((!page.splices.is_empty()).then(|| SPLICES.into()));
        document.add_text(self.words, words.join(" "));
        document.add_bytes(self.key, key);
        packed.write_all(&codec::encode(page))?;
        document.add_bytes(self.page, &packed.finish()?);
        Ok(document)
    }

    /// A page that is removed stays in its segment until that is merged, which `must_purge` does at once.
    pub(super) fn write(&self, changes: &Waiting, must_purge: bool) -> Result<()> {
        let writer = || {
            let (writer, mut policy): (IndexWriter, _) =
                (self.index.writer_with_num_threads(1, WRITER_BYTES)?, LogMergePolicy::default());
            policy.set_min_layer_size(100);
            policy.set_del_docs_ratio_before_merge(0.2);
            writer.set_merge_policy(Box::new(policy));
            Result::Ok(writer)
        };
        let mut first = writer()?;
        for (&(chapter, unit), page) in changes {
            let key = [chapter, unit].map(u64::to_be_bytes).concat();
            first.delete_term(Term::from_field_bytes(self.key, &key));
            if let Some((Mark { digest, erasures }, page)) = page {
                first.add_document(self.document(
                    &key,
                    [chapter, unit, *digest, *erasures],
                    page,
                )?)?;
            }
        }
        first.commit()?;
        first.wait_merging_threads()?;
        if must_purge {
            let mut second = writer()?;
            second.set_merge_policy(Box::new(tantivy::indexer::NoMergePolicy));
            for segment in
                self.index.searchable_segment_metas()?.into_iter().filter(|it| it.has_deletes())
            {
                second.merge(&[segment.id()]).wait()?;
            }
            // The files of a segment stay for as long as a reader has it.
            self.reader.reload()?;
            second.garbage_collect_files().wait()?;
            second.wait_merging_threads()?;
        }
        self.reader.reload()
    }

    pub(super) fn find(&self, chapter: Chapter, sieve: Sieve<'_>) -> Result<Found> {
        let has = |term| Box::new(TermQuery::new(term, IndexRecordOption::Basic)) as Box<dyn Query>;
        let term = |word: &str| Term::from_field_text(self.words, word);
        let phrase = |words: &Vec<String>| match &words[..] {
            [word] => has(term(word)),
            _ => Box::new(PhraseQuery::new(words.iter().map(|it| term(it)).collect())),
        };
        let clause = |it: &logbook::Clause| {
            Box::new(BooleanQuery::intersection(it.all.iter().map(phrase).collect()))
                as Box<dyn Query>
        };
        let mut all = vec![has(Term::from_field_u64(self.numbers[0], chapter))];
        all.extend(match sieve {
            Sieve::All => None,
            Sieve::Events => Some(has(term(EVENTS))),
            Sieve::Splices => Some(has(term(SPLICES))),
            Sieve::Words(query) => {
                Some(Box::new(BooleanQuery::union(query.0.iter().map(clause).collect()))
                    as Box<dyn Query>)
            }
        });
        let searcher = self.reader.searcher();
        let found = searcher.search(&BooleanQuery::intersection(all), &DocSetCollector)?;
        let segments = searcher.segment_readers().iter().filter(|_| !found.is_empty());
        let units =
            segments.map(|it| it.fast_fields().u64(NUMBERS[1])).collect::<Result<Vec<_>>>()?;
        let places = found
            .into_iter()
            .filter_map(|it| Some((units.get(it.segment_ord as usize)?.first(it.doc_id)?, it)));
        Ok(Found { places: places.collect(), searcher, page: self.page })
    }
}

impl Found {
    pub(super) fn units(&self) -> impl Iterator<Item = u64> {
        self.places.keys().copied()
    }

    pub(super) fn page(&self, unit: u64) -> Result<Page> {
        let damaged = || TantivyError::InternalError("a page cannot be read".into());
        let document: TantivyDocument =
            self.searcher.doc(*self.places.get(&unit).ok_or_else(damaged)?)?;
        let (packed, mut bytes) =
            (document.get_first(self.page).and_then(|it| it.as_bytes()), Vec::new());
        DeflateDecoder::new(packed.ok_or_else(damaged)?)
            .take(PAGE_BYTES)
            .read_to_end(&mut bytes)?;
        codec::decode(&bytes).map_err(|_| damaged())
    }
}
