//! Follows a stream's tables and picks one programme.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Problem,
    packet::{self, PAT_PID, Packet, SDT_PID},
    programme::Programme,
    section::{self, Gatherer, Section},
};

const PMT_TABLE: u8 = 0x02;
const SDT_TABLE: u8 = 0x42;
const SERVICE_DESCRIPTOR: u8 = 0x48;
/// More programmes than this are not listed.
const MAX_NAMES: usize = 256;

#[derive(Default)]
pub(super) struct Tuner {
    wanted: Option<u16>,
    pat_sections: BTreeMap<u8, Section>,
    /// Programme numbers and their PMT PIDs.
    listed: BTreeMap<u16, u16>,
    names: BTreeMap<u16, String>,
    chosen: Option<(u16, u16)>,
    programme: Option<Arc<Programme>>,
    pat: Gatherer,
    pmt: Gatherer,
    sdt: Gatherer,
}

impl Tuner {
    pub(super) fn new(wanted: Option<u16>) -> Self {
        Self { wanted, ..Self::default() }
    }

    /// The programme as its latest tables describe it.
    pub(super) fn programme(&self) -> Option<&Arc<Programme>> {
        self.programme.as_ref()
    }

    /// The programme of some packets that have its tables.
    pub(super) fn programme_of(bytes: &[u8]) -> Option<Arc<Programme>> {
        let mut tuner = Self::default();
        packet::packets(bytes).find_map(|packet| {
            tuner.read(packet);
            tuner.programme().cloned()
        })
    }

    /// Reads a packet. Returns whether it belongs to a table that segments get anew.
    pub(super) fn read(&mut self, packet: Packet<'_>) -> bool {
        match (packet.pid(), self.chosen) {
            (PAT_PID, _) => self.pat.push(packet).into_iter().for_each(|pat| self.read_pat(pat)),
            (pid, Some((number, pmt_pid))) if pid == pmt_pid && packet.has_payload() => {
                for pmt in self.pmt.push(packet) {
                    if (pmt.table(), pmt.extension()) == (PMT_TABLE, number) {
                        self.read_pmt(&pmt, pmt_pid);
                    }
                }
            }
            (SDT_PID, _) => {
                self.sdt.push(packet).iter().for_each(|sdt| self.read_sdt(sdt));
                return false;
            }
            _ => return false,
        }
        true
    }

    /// Why there is no programme.
    pub(super) fn problem(&self) -> Problem {
        let describe = |number: &u16| match self.names.get(number) {
            Some(name) => format!("{number} ({name})"),
            None => number.to_string(),
        };
        let list = self.listed.keys().take(MAX_NAMES).map(describe).collect::<Vec<_>>().join(", ");
        match self.wanted {
            _ if self.chosen.is_some() || self.listed.is_empty() => Problem::NoTables,
            Some(wanted) => Problem::NoSuchProgramme(wanted, list),
            None => Problem::SeveralProgrammes(list),
        }
    }

    fn read_pat(&mut self, pat: Section) {
        if pat.table() != 0 {
            return;
        }
        let (number, last) = pat.position();
        self.pat_sections.retain(|known, _| *known <= last);
        self.pat_sections.insert(number, pat);
        let entries = self.pat_sections.values().flat_map(|pat| pat.body().as_chunks::<4>().0);
        self.listed = entries
            .map(|[a, b, c, d]| (u16::from_be_bytes([*a, *b]), packet::pid(*c, *d)))
            .filter(|(number, _)| *number != 0)
            .collect();

        let listed = |number: u16| Some((number, *self.listed.get(&number)?));
        let only = || listed(*self.listed.keys().next().filter(|_| self.listed.len() == 1)?);
        let chosen = match self.wanted {
            Some(wanted) => listed(wanted),
            None => self.chosen.and_then(|(number, _)| listed(number)).or_else(only),
        };
        if chosen != self.chosen {
            (self.chosen, self.programme, self.pmt) = (chosen, None, Gatherer::default());
        }
    }

    fn read_pmt(&mut self, pmt: &Section, pid: u16) {
        let pat = self.pat_sections.values().next();
        let programme = pat.and_then(|pat| Programme::new(pat, pmt, pid, self.listed.len() == 1));
        // Compared by content: a restarted encoder changes its tables but not their version.
        if programme.is_some() && programme.as_ref() != self.programme.as_deref() {
            self.programme = programme.map(Arc::new);
        }
    }

    fn read_sdt(&mut self, sdt: &Section) {
        let services = sdt.body().get(3..).filter(|_| sdt.table() == SDT_TABLE);
        for (head, tags) in section::entries(services.unwrap_or_default()) {
            let service = section::descriptors(tags).find(|(tag, _)| *tag == SERVICE_DESCRIPTOR);
            if let Some(name) = service.and_then(|(_, body)| service_name(body))
                && self.names.len() < MAX_NAMES
            {
                self.names.insert(u16::from_be_bytes([head[0], head[1]]), name);
            }
        }
    }
}

/// The name in a service descriptor. DVB's other character tables are read as Latin-1.
fn service_name(body: &[u8]) -> Option<String> {
    let (length, rest) = body.get(2 + usize::from(*body.get(1)?)..)?.split_first()?;
    let name: String = match rest.get(..usize::from(*length))? {
        [0x15, text @ ..] => String::from_utf8_lossy(text).into(),
        [0x10, _, _, text @ ..] | text => text.iter().copied().map(char::from).collect(),
    };
    Some(name.replace(char::is_control, ""))
}
