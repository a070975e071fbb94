//! A viewer's limits, from the UED and the UCD of MPEG-21 Digital Item Adaptation.

use crate::basics::{
    text::{Invalid, one_line},
    xml::{Element, Rigour},
};

/// What a terminal, its network and its user allow.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Constraints {
    /// The width of the picture.
    pub max_width: Option<u64>,
    /// Its height.
    pub max_height: Option<u64>,
    /// Bits a second.
    pub max_rate: Option<u64>,
    /// The terms of the constraints that say something else, and so are not kept to.
    pub ignored: Vec<String>,
    bandwidth: Option<u64>,
}

fn number(text: &str) -> Result<Option<u64>, Invalid> {
    let value = text.parse::<f64>().ok().filter(|it| *it >= 0.0).map(|it| it as u64);
    (text.is_empty() || value.is_some())
        .then_some(value)
        .ok_or_else(|| Invalid(format!("`{}` is not a number", one_line(text, 40))))
}

fn lower(limit: &mut Option<u64>, value: Option<u64>) {
    *limit = limit.iter().chain(&value).min().copied();
}

impl Constraints {
    /// Takes in a Usage Environment Description: the display, the video decoder and the network.
    pub fn add_environment(&mut self, bytes: &[u8]) -> Result<(), Invalid> {
        let root = Element::read(bytes, Rigour::Strict)?;
        root.find(&["UsageEnvironmentProperty"]).ok_or(Invalid("it is no MPEG-21 UED".into()))?;
        let rank = |it: &&Element| {
            (it.attribute("activeResolution") == "true", number(it.attribute("vertical")).ok())
        };
        if let Some(display) = root.all("Resolution").into_iter().max_by_key(rank) {
            lower(&mut self.max_width, number(display.attribute("horizontal"))?);
            lower(&mut self.max_height, number(display.attribute("vertical"))?);
        }
        let decoders = root
            .all("Decoding")
            .into_iter()
            .filter(|it| it.attribute("type").ends_with("VideoCapabilitiesType"));
        for rate in decoders.filter_map(|it| it.find(&["BitRate"])) {
            let stated = [rate.attribute("maximum"), rate.attribute("average")]
                .into_iter()
                .find(|it| !it.is_empty());
            lower(&mut self.max_rate, number(stated.unwrap_or(&rate.text()))?);
        }
        for network in root.all("NetworkCharacteristic") {
            lower(&mut self.max_rate, number(network.attribute("maxCapacity"))?);
            lower(
                &mut self.bandwidth,
                number(
                    network.find(&["AvailableBandwidth"]).map_or("", |it| it.attribute("average")),
                )?,
            );
        }
        lower(&mut self.max_rate, self.bandwidth);
        Ok(())
    }

    /// Takes in a Universal Constraints Description, after any UED that it refers to.
    pub fn add_constraints(&mut self, bytes: &[u8]) -> Result<(), Invalid> {
        let root = Element::read(bytes, Rigour::Strict)?;
        root.find(&["AdaptationUnitConstraints"]).ok_or(Invalid("it is no MPEG-21 UCD".into()))?;
        let aliases = root.all("ClassificationSchemeAlias");
        // `:MEI:17` and its long form become `MEI:17`, whatever the alias is.
        let term = |text: &str| {
            let (scheme, term) = text.rsplit_once(':').unwrap_or_default();
            let scheme = scheme.trim_start_matches(':');
            let scheme = aliases
                .iter()
                .find(|it| it.attribute("alias") == scheme)
                .map_or(scheme, |it| it.attribute("href"));
            let known =
                [("MediaInformation", "MEI"), ("StackFunction", "SFO"), ("AdaptationQoS", "AQoS")];
            format!(
                "{}:{term}",
                known.iter().find(|(name, _)| scheme.contains(name)).map_or(scheme, |it| it.1)
            )
        };
        for constraint in root.all("LimitConstraint") {
            let terms: Vec<String> = constraint
                .children()
                .map(|it| {
                    term(it.attribute(if it.is("Operation") { "operator" } else { "semantics" }))
                })
                .collect();
            let terms: Vec<&str> = terms.iter().map(String::as_str).collect();
            let value = match terms.get(1) {
                Some(&"AQoS:6.6.5.3") => Some(self.bandwidth.ok_or(Invalid("it refers to the average available bandwidth; give a UED that states it, with --ued".into()))?),
                _ => number(&constraint.text_at(&["Constant", "Value"]))?,
            };
            // SFO:38 is "at most".
            match (&terms[..], value) {
                (["MEI:17", _, "SFO:38"], Some(_)) => lower(&mut self.max_width, value),
                (["MEI:18", _, "SFO:38"], Some(_)) => lower(&mut self.max_height, value),
                (["MEI:9", _, "SFO:38"], Some(_)) => lower(&mut self.max_rate, value),
                _ => self.ignored.push(one_line(&terms.join(" ").replace(" : ", " "), 80)),
            }
        }
        Ok(())
    }

    /// Whether a layer fits, given its picture and its bit rate with those below it.
    pub fn allow(&self, width: u16, height: u16, bit_rate: u64) -> bool {
        let pairs = [
            (self.max_width, width.into()),
            (self.max_height, height.into()),
            (self.max_rate, bit_rate),
        ];
        pairs.iter().all(|(most, value)| most.is_none_or(|most| *value <= most))
    }
}
