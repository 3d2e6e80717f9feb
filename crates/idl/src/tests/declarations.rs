use super::*;

fn signatures(text: &str) -> Vec<String> {
    let schema = schema(text);
    let members = |members: &[Member]| {
        join(members.iter().map(|one| format!("{}: {}", one.name, show(&schema, one.of, &[]))))
    };
    (schema.interfaces.iter().flat_map(|interface| &interface.operations))
        .map(|operation| {
            let (inputs, outputs) = (members(&operation.inputs), members(&operation.outputs));
            let raises = join(operation.raises.iter().map(|&id| show(&schema, id, &[])));
            format!("{}({inputs}) ({outputs}) [{raises}]", operation.name)
        })
        .collect()
}

#[test]
fn basic_and_template_types() {
    for (written, expected) in [
        ("unsigned long long", "UnsignedLongLong"),
        ("unsigned short", "UnsignedShort"),
        ("long double", "LongDouble"),
        ("wchar", "WideChar"),
        ("any", "Any"),
        ("uint32", "UnsignedLong"),
        ("Object", "IDL:omg.org/CORBA/Object:1.0"),
        ("::CORBA::Object", "IDL:omg.org/CORBA/Object:1.0"),
        ("CORBA::TypeCode", "TypeCode"),
        ("TypeCode", "TypeCode"),
        ("CORBA::Principal", "Principal"),
        ("CORBA::OctetSeq", "OctetSeq=sequence<Octet,0>"),
        ("CORBA::InterfaceDef", "IDL:omg.org/CORBA/InterfaceDef:1.0"),
        ("wstring<8>", "wstring<8>"),
        ("fixed<9, 2>", "fixed<9,2>"),
        ("sequence<sequence<string<3>>>", "sequence<sequence<string<3>,0>,0>"),
        ("sequence<sequence<long, 8 >> 1>>", "sequence<sequence<Long,4>,0>"),
    ] {
        assert_eq!(type_of("", written), expected);
    }
}

#[test]
fn typedefs_arrays_and_nested_declarations() {
    assert_eq!(type_of("typedef long A, B[2][3];", "B"), "B=[[Long; 3]; 2]");
    assert_eq!(type_of("typedef long A; typedef long A;", "A"), "A=Long");
    let nested = "typedef struct S { enum E { x, y, } e; struct T { char c; } t, u[2]; } A;";
    assert_eq!(type_of(nested, "A"), "A=S{e: E[x, y], t: T{c: Char}, u: [T{c: Char}; 2]}");
    assert_eq!(type_of(nested, "S::T"), "T{c: Char}");
}

#[test]
fn types_recur_through_sequences() {
    assert_eq!(type_of("struct S { sequence<S> s; };", "S"), "S{s: sequence<S,0>}");
    let forward =
        "union U; typedef sequence<U> L; union U switch (long) { case 1: L l; }; union U;";
    assert_eq!(type_of(forward, "U"), "U(Long){1 l: L=sequence<U,0>}");
}

#[test]
fn labels_are_as_they_are_sent() {
    for (discriminant, label, expected) in [
        ("short", "-1", 65535),
        ("long", "-2", 0xffff_fffe),
        ("long long", "-1", u64::MAX),
        ("unsigned short", "~1", 65534),
        ("unsigned long long", "0xFFFFFFFFFFFFFFFF", u64::MAX),
        ("octet", "255", 255),
        ("char", r"'\n'", 10),
        ("char", r"'\377'", 255),
        ("char", r"'\x41'", 65),
        ("wchar", r"L'\u20ac'", 0x20ac),
        ("boolean", "TRUE", 1),
        ("boolean", "false", 0),
        ("E", "b", 1),
        ("F", "E::b", 1),
        ("E", "last", 2),
        ("enum G { g, h }", "h", 1),
    ] {
        let text = format!(
            "enum E {{ a, b, c }}; typedef E F; const F last = c;
             union U switch ({discriminant}) {{ case {label}: long m; }};"
        );
        let shown = type_of(&text, "U");
        assert!(shown.ends_with(&format!("{{{expected} m: Long}}")), "{label}: {shown}");
    }
    assert_eq!(
        type_of("union U switch (long) { case 1: default: char a; case 3: any b; };", "U"),
        "U(Long){1 a: Char, default a: Char, 3 b: Any}"
    );
}

#[test]
fn constant_expressions() {
    let constants = r#"module M { const short N = 6; }; const string S = "a" "b\"";
        const double D = -1.5e-3 * 2 + .5; const fixed F = 1.50d; const wstring W = L"w";"#;
    for (expression, expected) in [
        ("1 + 2 * 3", 7),
        ("(1 + 2) * 3", 9),
        ("20 - 5 - 3", 12),
        ("1 << 2 + 1 | 1", 9),
        ("6 & 3 ^ 7", 5),
        ("-7 / 2 + 010 + 0x1e+1", 36),
        ("M::N % 4", 2),
        ("~0", u32::MAX),
    ] {
        let text = format!("{constants} typedef char A[{expression}];");
        assert_eq!(type_of(&text, "A"), format!("A=[Char; {expected}]"));
    }
}

#[test]
fn operations_and_attributes() {
    let text = r#"exception E { long code; }; exception F {};
        interface I {
            char mix(out float a, in long b, inout octet c) raises (E, F) context ("x", "y*");
            oneway void _oneway(void);
            readonly attribute long a, b raises (F);
            attribute any _default getraises (E) setraises (F);
        };"#;
    assert_eq!(
        signatures(text),
        [
            "mix(b: Long, c: Octet, context: sequence<string<0>,0>) \
             (return: Char, a: Float, c: Octet) [E{code: Long}, F{}]",
            "oneway() () []",
            "_get_a() (return: Long) []",
            "_get_b() (return: Long) [F{}]",
            "_get_default() (return: Any) [E{code: Long}]",
            "_set_default(value: Any) () [F{}]",
        ]
    );
}

#[test]
fn ancestors_are_all_the_bases_once() {
    let schema = schema(
        "module M { interface D; interface A {}; interface B : A {}; };
         local interface L : M::A {};
         module M { abstract interface C {}; typedef B Alias; interface D : C, Alias, A {}; };",
    );
    let found: Vec<_> =
        schema.interfaces.iter().map(|one| (&*one.scoped_name, &one.ancestors[..])).collect();
    assert_eq!(found, [("M::A", &[][..]), ("M::B", &[0]), ("M::C", &[]), ("M::D", &[0, 1, 2])]);
}

#[test]
fn names_are_sought_in_bases_and_then_outwards() {
    let text = "typedef char T;
        module M {
            typedef short T;
            interface A { typedef long T; };
            interface B : A { typedef float T; };
            interface C : A { T inherited(); ::T global(); M::T outer(); };
            interface D : C, B { T hidden(); C::T through(); };
        };";
    let results: Vec<_> = signatures(text);
    for (signature, expected) in results.iter().zip(["Long", "Char", "Short", "Float", "Long"]) {
        assert!(signature.contains(&format!("T={expected}")), "{signature}");
    }
    assert_eq!(results.len(), 5);
}

#[test]
fn sloppy_idl_is_accepted() {
    let text = "module M { typedef long Name;; struct S { Name Name; long home, factory; }; }";
    assert_eq!(type_of(text, "M::S"), "S{Name: Name=Long, home: Long, factory: Long}");
    assert_eq!(type_of("interface Never;", "Never"), "IDL:Never:1.0");
}

#[test]
fn what_cannot_be_decoded_can_be_declared() {
    let text =
        "native N; local interface L; abstract interface A {}; interface I { typedef long T; };
        valuetype V; abstract valuetype Base { void f(in long a); };
        custom valuetype V : truncatable Base supports I {
            public struct Inner { T t; } inner; private V next; factory make(in long a);
        };
        valuetype Box sequence<V>; eventtype Ev { public long a; };
        component C supports I { provides I facet; uses multiple I peers; };
        home H manages C primarykey V { finder find(in long a); };";
    for (name, expected) in [
        ("N", "<native N>"),
        ("L", "<local interface L>"),
        ("A", "<abstract interface A>"),
        ("V", "<valuetype V>"),
        ("V::Inner", "Inner{t: T=Long}"),
        ("Box", "<valuetype Box>"),
        ("ValueBase", "<valuetype ValueBase>"),
        ("Ev", "<eventtype Ev>"),
        ("C", "<component C>"),
        ("H", "<home H>"),
    ] {
        assert_eq!(type_of(text, name), expected);
    }
}

#[test]
fn harmless_annotations_and_imports_are_skipped() {
    let text = "import ::CORBA; @annotation Note { long n default 1; }; typedef long T;
        @final @Note(n = (2)) struct S { @key ::T a; @default(1) enum E { @Note x } e; };";
    assert_eq!(type_of(text, "S"), "S{a: T=Long, e: E[x]}");
}

#[test]
fn an_orbs_own_files_may_declare_what_is_predeclared() {
    let text = "#include <orb.idl>
        #pragma prefix \"omg.org\"
        module CORBA {
            interface TypeCode; typedef sequence<char> OctetSeq; interface Policy {};
        };";
    assert_eq!(type_of(text, "CORBA::TypeCode"), "TypeCode");
    assert_eq!(type_of(text, "CORBA::OctetSeq"), "OctetSeq=sequence<Char,0>");
    assert_eq!(interface_ids(&schema(text)), ["IDL:omg.org/CORBA/Policy:1.0"]);
    let heir = schema("interface P : CORBA::Policy {};");
    assert_eq!(interface_ids(&heir), ["IDL:omg.org/CORBA/Policy:1.0", "IDL:P:1.0"]);
}

#[test]
fn only_exceptions_and_reachable_types_are_kept_and_each_once() {
    assert_eq!(schema("struct Unused { long a; }; struct Undefined;"), Schema::default());
    let schema = schema(
        "local interface L { float f(); exception E { sequence<long> a; }; };
         interface I { sequence<long> f(in sequence<long> a, in long b); };",
    );
    let mut shown: Vec<_> =
        (0..schema.types.len() as u32).map(|id| show(&schema, TypeId(id), &[])).collect();
    shown.sort();
    assert_eq!(shown, ["E{a: sequence<Long,0>}", "Long", "sequence<Long,0>"]);
}
