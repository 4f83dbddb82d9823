//! Reads the lists that `[subscribers]` names, and adds the resulting classes to the download and upload ports.

use std::path::{Path, PathBuf};

use fairswitch_datapath::packet::PortId;
use fairswitch_units::Rate;

use super::{
    PerDirection, Subscribers, list, network_json, site_list, sites::SiteTable, tree::ClassTreeBuilder,
};
use crate::config::{Config, ConfigError, ensure_valid, error_list::ErrorList, provenance::CsvFiles};

impl Subscribers {
    /// Returns the indexes of the download and upload ports in `config`.
    pub(crate) fn find_port_ids(&self, config: &Config) -> Result<PerDirection<PortId>, ConfigError> {
        let port = |key, name| {
            config.find_port_id(name).map_err(|error| ConfigError::for_key(key, format!("`{key}`: {error}")))
        };
        let ports = [port("download", &self.download)?, port("upload", &self.upload)?];
        ensure_valid(ports[0] != ports[1], "upload", || "`download` and `upload` name the same port".into())?;
        Ok(ports)
    }

    /// Returns the path of the subscriber list and that of the optional site list, or `None` if no list is configured.
    fn get_list_paths(&self) -> Result<Option<(PathBuf, Option<PathBuf>)>, ConfigError> {
        match (&self.libreqos, &self.csv, &self.sites) {
            (Some(directory), None, None) => {
                Ok(Some((directory.join("ShapedDevices.csv"), Some(directory.join("network.json")))))
            }
            (Some(_), ..) => {
                Err(ConfigError::for_key("libreqos", "`libreqos` has both lists: remove `csv` and `sites`"))
            }
            (None, Some(csv), sites) => Ok(Some((csv.clone(), sites.clone()))),
            (None, None, _) => Ok(None),
        }
    }

    /// Reads the lists with `read_file`, and appends the generated classes to the two ports in `config`.
    fn generate_classes(
        &self,
        config: &mut Config,
        read_file: &mut dyn FnMut(&Path) -> Result<String, String>,
    ) -> Result<(), ConfigError> {
        let ports = self.find_port_ids(config)?;
        for (key, rate) in [("unlisted_rate", self.unlisted_rate), ("link_rate", self.link_rate)] {
            ensure_valid(rate != Some(Rate(0)), key, || format!("`{key}` must be above 0"))?;
        }
        let Some((list, sites)) = self.get_list_paths()? else {
            // This is how `ctl config` prints the table, with the subscribers among the ports' classes.
            let has_classes = ports.iter().all(|&port| !config.ports[port].classes.is_empty());
            return ensure_valid(has_classes && self.sites.is_none(), "", || {
                "give a list of subscribers: `csv` or `libreqos`".into()
            });
        };
        let to_config_error =
            |causes| ConfigError::for_key(if self.libreqos.is_some() { "libreqos" } else { "csv" }, causes);
        let mut csv_files = CsvFiles::default();
        let mut errors = ErrorList::default();
        let port_rates = ports.map(|port| config.ports[port].rate);
        let mut sites = match sites {
            Some(path) => {
                let text = read_file(&path).map_err(to_config_error)?;
                let file = path.display().to_string();
                if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")) {
                    network_json::read_nodes(&file, &text, &mut csv_files, &mut errors)
                } else {
                    site_list::read_sites(&file, &text, port_rates, &mut csv_files, &mut errors)
                }
            }
            None => SiteTable::new_on_demand(),
        };
        let text = read_file(&list).map_err(to_config_error)?;
        let file = list.display().to_string();
        let subscribers =
            list::read_subscribers(&file, &text, port_rates, &mut sites, &mut csv_files, &mut errors);
        errors.into_text_result().map_err(to_config_error)?;
        for (direction, port) in ports.into_iter().enumerate() {
            ClassTreeBuilder { table: self, sites: sites.as_slice(), subscribers: &subscribers, direction }
                .build_classes(&mut config.ports[port], &csv_files);
        }
        Ok(())
    }
}

impl Config {
    /// Appends the generated classes to the ports that `[subscribers]` names. `read_file` returns the text of a file,
    /// or an error message. Call this after [`PortConfig::expand_templates`](crate::PortConfig::expand_templates).
    /// Afterwards the table keeps only `download` and `upload`.
    pub fn expand_subscribers(
        &mut self,
        read_file: &mut dyn FnMut(&Path) -> Result<String, String>,
    ) -> Result<(), ConfigError> {
        let Some(table) = self.subscribers.take() else { return Ok(()) };
        table.generate_classes(self, read_file).map_err(|error| error.with_table("subscribers"))?;
        self.subscribers =
            Some(Subscribers { download: table.download, upload: table.upload, ..Subscribers::default() });
        Ok(())
    }
}
