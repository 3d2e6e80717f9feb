use super::*;

#[test]
fn a_prefix_lasts_to_the_end_of_its_scope() {
    let text = r#"interface A {};
        #pragma prefix "p"
        module M {
            module N {
                interface B {};
                #pragma prefix "q"
                module O { interface C {}; };
            };
            interface D {};
        };
        #pragma prefix ""
        module M { interface E {}; };"#;
    assert_eq!(
        interface_ids(&schema(text)),
        ["IDL:A:1.0", "IDL:p/M/N/B:1.0", "IDL:q/O/C:1.0", "IDL:p/M/D:1.0", "IDL:M/E:1.0"]
    );
}

#[test]
fn a_prefix_stays_in_its_file() {
    let files = [
        ("a", "#pragma prefix \"a\"\n#include \"c\"\ninterface A {};"),
        ("b", "interface B {};"),
        ("c", "interface C {};\n#pragma prefix \"c\"\ninterface D {};"),
    ];
    assert_eq!(
        interface_ids(&compile_files(&files, 2, &[]).unwrap()),
        ["IDL:C:1.0", "IDL:c/D:1.0", "IDL:a/A:1.0", "IDL:B:1.0"]
    );
}

#[test]
fn ids_and_versions_can_be_set_afterwards() {
    let text = r#"module M { interface A; };
        #pragma ID M::A "LOCAL:a"
        module M {
            interface A { void f(); };
            interface B {
                #pragma version B 2.10
            };
            interface C {};
            typeid C "IDL:c:3.0";
        };
        #pragma version M::A::f 1.1
        #pragma vendor it's anything"#;
    assert_eq!(interface_ids(&schema(text)), ["LOCAL:a", "IDL:M/B:2.10", "IDL:c:3.0"]);
}

#[test]
fn a_typeprefix_covers_its_whole_scope() {
    let text = r#"module M { interface A {}; typeprefix M "t"; module N { interface B {}; }; };
        module M { module O { interface C {}; }; typeprefix O "u"; };
        interface D {};"#;
    assert_eq!(
        interface_ids(&schema(text)),
        ["IDL:t/M/A:1.0", "IDL:t/M/N/B:1.0", "IDL:u/M/O/C:1.0", "IDL:D:1.0"]
    );
    assert_eq!(interface_ids(&schema("typeprefix :: \"g\"; interface A {};")), ["IDL:g/A:1.0"]);
}

#[test]
fn types_have_ids_without_their_escapes() {
    let schema = schema("module _module { interface I { exception _E {}; }; };");
    let name = crate::Name { id: "IDL:module/I/E:1.0".into(), simple: "E".into() };
    assert_eq!(schema.types, [Type::Exception(name, Vec::new())]);
}
