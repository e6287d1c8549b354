//! Recognises phase names and event types.

use aftermatch_core::Phase;

use super::error::printable;
use super::field::Field;

/// Maps the name of a direct or head wave to P or S. The name may start with an onset letter, as in
/// iP or eSg.
pub fn phase(name: &str) -> Option<Phase> {
    let name = name.to_ascii_lowercase();
    let name = name.strip_prefix(['i', 'e']).unwrap_or(&name);
    match name.strip_suffix(['g', 'b', 'n', '*', '1']).unwrap_or(name) {
        "p" => Some(Phase::P),
        "s" => Some(Phase::S),
        _ => None,
    }
}

/// Returns the event type in lower case, with known abbreviations expanded to QuakeML's terms.
pub fn event_type(field: Field) -> Option<String> {
    let word = printable(field.given()?.text).to_lowercase();
    let word = word.replace('_', " ");
    let word = match word.as_str() {
        "not reported" | "unknown" | "uk" => return None,
        "eq" | "ke" | "se" => "earthquake",
        "qb" | "quarry" => "quarry blast",
        "ex" => "explosion",
        word => word,
    };
    Some(word.to_owned())
}

/// Whether QuakeML 1.2 allows `word` as an event's type.
pub fn is_quakeml_type(word: &str) -> bool {
    const TYPES: &str = "\
        not existing,not reported,earthquake,anthropogenic event,collapse,cavity collapse,\
        mine collapse,building collapse,explosion,accidental explosion,chemical explosion,\
        controlled explosion,experimental explosion,industrial explosion,mining explosion,\
        quarry blast,road cut,blasting levee,nuclear explosion,induced or triggered event,\
        rock burst,reservoir loading,fluid injection,fluid extraction,crash,plane crash,\
        train crash,boat crash,other event,atmospheric event,sonic boom,sonic blast,\
        acoustic noise,thunder,avalanche,snow avalanche,debris avalanche,hydroacoustic event,\
        ice quake,slide,landslide,rockslide,meteorite,volcanic eruption";
    TYPES.split(',').any(|known| known == word)
}
