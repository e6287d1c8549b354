//! The `[alerts]` table.

use std::collections::BTreeMap;

use aftermatch_core::{Position, SettingError, Status, within};
use aftermatch_net::Secret;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};

const DAY_S: f64 = 86_400.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AlertSettings {
    #[serde(deserialize_with = "named")]
    pub webhooks: BTreeMap<String, WebhookSettings>,
    #[serde(deserialize_with = "named")]
    pub rules: BTreeMap<String, Rule>,
    /// An alerted event gets a follow-up when it has changed by either of these.
    pub revised_magnitude: f64,
    pub revised_km: f64,
}

impl Default for AlertSettings {
    fn default() -> Self {
        Self {
            webhooks: BTreeMap::new(),
            rules: BTreeMap::new(),
            revised_magnitude: 0.5,
            revised_km: 10.0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookSettings {
    /// This is a secret because a chat service's webhook URL also acts as its password.
    pub url: Secret,
    pub secret: Option<Secret>,
    #[serde(default)]
    pub format: Format,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    Slack,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub on: Trigger,
    /// The webhooks that get this rule's alerts. `None` means all of them.
    pub webhooks: Option<Vec<String>>,
    cooldown_s: Option<f64>,
    min_magnitude: Option<f64>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    radius_km: Option<f64>,
    #[serde(default)]
    final_only: bool,
    count: Option<u32>,
    window_s: Option<f64>,
    pub factor: Option<f64>,
    background_s: Option<f64>,
    after_s: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Trigger {
    Magnitude,
    Rate,
    Repeater,
    Blind,
    Sensor,
    Shaking,
}

/// Deserialises a map of tables whose names the user chooses.
fn named<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    tables: D,
) -> Result<BTreeMap<String, T>, D::Error> {
    let tables = BTreeMap::<String, NamedTable<T>>::deserialize(tables)?.into_iter();
    Ok(tables
        .map(|(name, NamedTable(table))| (name, table))
        .collect())
}

/// Writes its own error messages, because the settings loader does not know the keys inside a table
/// that the user named.
struct NamedTable<T>(T);

impl<'de, T: DeserializeOwned> Deserialize<'de> for NamedTable<T> {
    fn deserialize<D: Deserializer<'de>>(entry: D) -> Result<Self, D::Error> {
        let table = toml::Value::deserialize(entry)?;
        // Serde would quote the value, which may be a secret address.
        if !table.is_table() {
            let advice =
                "put it in a named table, such as [alerts.webhooks.duty] or [alerts.rules.felt]";
            return Err(D::Error::custom(advice));
        }
        table.try_into().map(Self).map_err(|error| {
            let message = error.to_string().trim_end().replace('\n', " ");
            D::Error::custom(message.replace(" field ", " key "))
        })
    }
}

impl AlertSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        within(
            "alerts.revised_magnitude",
            self.revised_magnitude,
            0.01..=10.0,
        )?;
        within("alerts.revised_km", self.revised_km, 0.01..=20_000.0)?;
        for (name, rule) in &self.rules {
            let table = format!("alerts.rules.{name}");
            let mut webhooks = rule.webhooks.iter().flatten();
            if let Some(unknown) = webhooks.find(|webhook| !self.webhooks.contains_key(*webhook)) {
                return Err(SettingError::invalid(
                    format!("{table}.webhooks"),
                    format!("names {unknown:?}, but there is no [alerts.webhooks.{unknown}]"),
                ));
            }
            rule.validate(&table)?;
        }
        Ok(())
    }
}

impl Rule {
    pub fn count(&self) -> u32 {
        self.count.unwrap_or(10)
    }

    pub fn window_s(&self) -> f64 {
        self.window_s.unwrap_or(3600.0)
    }

    pub fn background_s(&self) -> f64 {
        self.background_s.unwrap_or(24.0 * self.window_s())
    }

    pub fn after_s(&self) -> f64 {
        self.after_s.unwrap_or(300.0)
    }

    pub fn cooldown_s(&self) -> f64 {
        self.cooldown_s.unwrap_or(match self.on {
            Trigger::Magnitude | Trigger::Repeater | Trigger::Shaking => 0.0,
            Trigger::Rate => self.window_s(),
            Trigger::Blind | Trigger::Sensor => 600.0,
        })
    }

    /// Whether an event passes the rule's filters on region, magnitude and status.
    pub fn covers(&self, at: Position, magnitude: Option<f64>, status: Status) -> bool {
        let centre = self.latitude.zip(self.longitude);
        let centre = centre.map(|(latitude, longitude)| Position {
            latitude,
            longitude,
            ..at
        });
        magnitude >= self.min_magnitude
            && (status == Status::Final || !self.final_only)
            && centre.map(|centre| centre.epicentral_km(&at)) <= self.radius_km
    }

    /// `table` is the rule's full name in the settings, such as `alerts.rules.felt`.
    fn validate(&self, table: &str) -> Result<(), SettingError> {
        let invalid =
            |key: &str, problem: &str| SettingError::invalid(format!("{table}.{key}"), problem);
        let is_event_rule = !matches!(self.on, Trigger::Blind | Trigger::Sensor | Trigger::Shaking);
        let is_rate_rule = self.on == Trigger::Rate;
        for (key, value, range, applies) in [
            ("cooldown_s", self.cooldown_s, 0.0..=365.0 * DAY_S, true),
            (
                "min_magnitude",
                self.min_magnitude,
                -10.0..=10.0,
                is_event_rule,
            ),
            ("latitude", self.latitude, -90.0..=90.0, is_event_rule),
            ("longitude", self.longitude, -180.0..=360.0, is_event_rule),
            ("radius_km", self.radius_km, 0.001..=20_000.0, is_event_rule),
            (
                "final_only",
                self.final_only.then_some(1.0),
                1.0..=1.0,
                is_event_rule,
            ),
            ("count", self.count.map(f64::from), 2.0..=1e6, is_rate_rule),
            ("window_s", self.window_s, 1.0..=30.0 * DAY_S, is_rate_rule),
            ("factor", self.factor, 1.1..=1e6, is_rate_rule),
            (
                "background_s",
                self.background_s,
                self.window_s()..=720.0 * DAY_S,
                is_rate_rule,
            ),
            (
                "after_s",
                self.after_s,
                1.0..=30.0 * DAY_S,
                self.on == Trigger::Blind,
            ),
        ] {
            match value {
                Some(_) if !applies => {
                    return Err(invalid(
                        key,
                        "means nothing to a rule of this kind; remove it, or change `on`",
                    ));
                }
                Some(value) => within(&format!("{table}.{key}"), value, range)?,
                None => {}
            }
        }
        let circle = [self.latitude, self.longitude, self.radius_km].map(|it| it.is_some());
        if circle.contains(&true) && circle.contains(&false) {
            return Err(invalid(
                "latitude, longitude and radius_km",
                "go together; give all or none",
            ));
        }
        if self.on == Trigger::Magnitude && self.min_magnitude.is_none() {
            return Err(invalid(
                "min_magnitude",
                "is not set; it is the least magnitude to alert on",
            ));
        }
        if self.background_s.is_some() && self.factor.is_none() {
            return Err(invalid(
                "background_s",
                "means nothing without factor; add that, or remove it",
            ));
        }
        Ok(())
    }
}
