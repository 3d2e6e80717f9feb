//! TangoTest, under PyTango.

use std::path::Path;

use crate::{
    example::{Example, PYTHON, examples},
    harness::{Cluster, copy_folder},
};

const IDL: &str = "/usr/share/doc/tango/idl/tango.idl.gz";

#[test]
fn tango_test_is_voted_on_apart_from_its_times() {
    let cluster = Cluster::start();
    for (file, package) in [(IDL, "libtango-doc"), ("/usr/lib/tango/TangoTest", "tango-test")] {
        assert!(Path::new(file).exists(), "there is no {file}; install Debian's {package}");
    }
    copy_folder(&examples().join("tango"), &cluster.path("tango"));
    cluster.write("tango/tango.idl", &cluster.run_tool(&format!("gzip -dc {IDL}")).ok());
    let unmasked = cluster.read("tango/service.toml").replace("\"TimeVal\"", "");
    cluster.write("tango/unmasked.toml", &unmasked);
    cluster.run("service check tango/unmasked.toml").refuses("\"TimeVal.tv_usec\"");

    let tango = Example::apply(cluster, "tango");
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/tango_cases.py");
    tango.client(&format!("{PYTHON} {cases} PORT")).accepts("all 7 cases passed");
    tango.replace_every_copy();
    tango.client(&format!("{PYTHON} {cases} PORT recall")).accepts("all 1 cases passed");
    tango.assert_no_dissent();
}
