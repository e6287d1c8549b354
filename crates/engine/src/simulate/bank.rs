//! The simulated network as a monitor sees it.

use aftermatch_core::{Network, Recording};

use super::Scenario;
use crate::signal::{Preprocessor, ProcessingSettings};
use crate::templates::{Bank, Preparer, TemplateSettings};

impl Scenario {
    pub fn network(&self) -> Network {
        Network {
            inventory: self.inventory(),
            model: self.model.clone(),
            ..Network::default()
        }
    }

    /// The templates that these settings make of `recordings`.
    pub fn bank(
        &self,
        recordings: impl IntoIterator<Item = Recording>,
        templates: &TemplateSettings,
        processing: &ProcessingSettings,
    ) -> Bank {
        let (preprocessor, network) = (Preprocessor::new(processing), self.network());
        let preparer = Preparer::new(templates, &preprocessor, &network);
        let mut bank = Bank::default();
        let prepared = recordings
            .into_iter()
            .filter_map(|it| preparer.prepare(&it, &mut Vec::new()));
        prepared.for_each(|template| bank.push(template));
        bank
    }
}
