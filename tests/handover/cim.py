"""A small LV ring in CGMES: 2.4.15 as buses and branches, 3.0 as nodes and breakers."""

from collections import defaultdict
from xml.sax.saxutils import escape

NAMESPACES = {"2.4.15": "http://iec.ch/TC57/2013/CIM-schema-cim16#", "3.0": "http://iec.ch/TC57/CIM100#"}
OLD, NEW = "http://entsoe.eu/CIM/", "http://iec.ch/TC57/ns/CIM/"
PROFILES = {
    "2.4.15": {
        "EQ": [f"{OLD}EquipmentCore/3/1", f"{OLD}EquipmentShortCircuit/3/1"],
        "SSH": [f"{OLD}SteadyStateHypothesis/1/1"],
        "TP": [f"{OLD}Topology/4/1"],
    },
    "3.0": {
        "EQ": [f"{NEW}CoreEquipment-EU/3.0"],
        "SC": [f"{NEW}ShortCircuit-EU/3.0"],
        "SSH": [f"{NEW}SteadyStateHypothesis-EU/3.0"],
        "TP": [f"{NEW}Topology-EU/3.0"],
    },
}
NODES = ("Grid", "Station", "Mühle & Söhne", "=Inn", "0042", "Cabinet")
# From, to, km and R in ohms. The last one is the ring's, behind an open switch.
LINES = ((1, 2, 0.2, 0.05), (2, 3, 0.15, 0.096), (1, 4, 0.25, 0.16), (3, 5, 0.1, 0.064))


def write_model(folder, version):
    parts, is_new = defaultdict(list), version == "3.0"

    def add(profile, kind, own_id, is_first=False, **values):
        """A keyword such as `Switch_open` is a statement, and a text that starts with _ a reference."""
        profile = "EQ" if profile == "SC" and not is_new else profile
        about = f'rdf:ID="{own_id}"' if is_first else f'rdf:about="#{own_id}"'
        rows = []
        for key, value in values.items():
            tag, value = f"cim:{key.replace('_', '.')}", str(value)
            if value.startswith(("_", "http")):
                rows.append(f'    <{tag} rdf:resource="{"#" * value.startswith("_")}{value}" />')
            else:
                rows.append(f"    <{tag}>{escape(value)}</{tag}>")
        parts[profile].append("\r\n".join([f"  <cim:{kind} {about}>", *rows, f"  </cim:{kind}>"]))

    def equipment(kind, own_id, name, nodes, state=(), short_circuit=(), **values):
        add(
            "EQ",
            kind,
            own_id,
            True,
            IdentifiedObject_name=name,
            **values,
            **({} if is_new else dict(short_circuit)),
        )
        if is_new and short_circuit:
            add("SC", kind, own_id, **short_circuit)
        if state or is_new:
            add(
                "SSH",
                kind if state else "Equipment",
                own_id,
                **dict(state),
                **({"Equipment_inService": "true"} if is_new else {}),
            )
        for number, node in enumerate(nodes, 1):
            terminal, place = (
                f"{own_id}_T{number}",
                {"Terminal_ConnectivityNode": f"_CN{node}"} if is_new else {},
            )
            add(
                "EQ",
                "Terminal",
                terminal,
                True,
                Terminal_ConductingEquipment=own_id,
                ACDCTerminal_sequenceNumber=number,
                **place,
            )
            add("SSH", "Terminal", terminal, ACDCTerminal_connected="true")
            add("TP", "Terminal", terminal, Terminal_TopologicalNode=f"_TN{node}")

    add("EQ", "Substation", "_S", True, IdentifiedObject_name="Village")
    for level, kv in (("MV", 20), ("LV", 0.4)):
        add("EQ", "BaseVoltage", f"_B{level}", True, BaseVoltage_nominalVoltage=kv)
        add(
            "EQ",
            "VoltageLevel",
            f"_{level}",
            True,
            VoltageLevel_BaseVoltage=f"_B{level}",
            VoltageLevel_Substation="_S",
        )
    for node, name in enumerate(NODES):
        level = "LV" if node else "MV"
        place = {
            "TopologicalNode_BaseVoltage": f"_B{level}",
            "TopologicalNode_ConnectivityNodeContainer": f"_{level}",
        }
        add("TP", "TopologicalNode", f"_TN{node}", True, IdentifiedObject_name=name, **place)
        if is_new:
            container = {"ConnectivityNode_ConnectivityNodeContainer": f"_{level}"}
            add("EQ", "ConnectivityNode", f"_CN{node}", True, IdentifiedObject_name=name, **container)
    mode = f"{NAMESPACES[version]}RegulatingControlModeKind.voltage"
    add(
        "EQ",
        "RegulatingControl",
        "_RC",
        True,
        RegulatingControl_mode=mode,
        RegulatingControl_Terminal="_G_T1",
    )
    add("SSH", "RegulatingControl", "_RC", RegulatingControl_enabled="true", RegulatingControl_targetValue=20)
    state = {
        f"ExternalNetworkInjection_{key}": value
        for key, value in (("p", 0), ("q", 0), ("referencePriority", 1))
    }
    state |= {"RegulatingCondEq_controlEnabled": "true"}
    equipment("ExternalNetworkInjection", "_G", "Grid", [0], state, RegulatingCondEq_RegulatingControl="_RC")
    equipment("PowerTransformer", "_T", "T1", [0, 1])
    for end, (kv, r, x) in enumerate(((20, 5.0, 20.0), (0.4, 0.002, 0.008)), 1):
        values = {"PowerTransformer": "_T", "ratedS": 0.4, "ratedU": kv, "r": r, "x": x, "g": 0, "b": 0}
        values = {f"PowerTransformerEnd_{key}": value for key, value in values.items()}
        add(
            "EQ",
            "PowerTransformerEnd",
            f"_E{end}",
            True,
            TransformerEnd_endNumber=end,
            TransformerEnd_Terminal=f"_T_T{end}",
            **values,
        )
    steps = {"TapChanger_lowStep": -2, "TapChanger_highStep": 2, "TapChanger_neutralStep": 0}
    add(
        "EQ",
        "RatioTapChanger",
        "_TC",
        True,
        RatioTapChanger_TransformerEnd="_E1",
        RatioTapChanger_stepVoltageIncrement=2.5,
        **steps,
    )
    add("SSH", "RatioTapChanger", "_TC", TapChanger_step=0)
    for number, (*nodes, km, r) in enumerate(LINES):
        zero = {"ACLineSegment_x0": 0.3 * km} | ({"ACLineSegment_r0": 3 * r} if number else {})
        values = {"ACLineSegment_r": r, "ACLineSegment_x": f"{0.08 * km:.5f}", "ACLineSegment_bch": "1.0E-5"}
        equipment(
            "ACLineSegment",
            f"_L{number}",
            f"to {NODES[nodes[1]]}",
            nodes,
            (),
            zero,
            Conductor_length=km,
            **values,
        )
    equipment("LoadBreakSwitch", "_SW", "Ring", [5, 4], {"Switch_open": "true"})
    for node in (2, 3, 4):
        equipment(
            "EnergyConsumer",
            f"_C{node}",
            NODES[node],
            [node],
            {"EnergyConsumer_p": 0.03, "EnergyConsumer_q": 0.008},
        )

    folder.mkdir(parents=True)
    for number, (profile, uris) in enumerate(PROFILES[version].items()):
        rows = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"',
            f'    xmlns:cim="{NAMESPACES[version]}"',
            "    xmlns:md='http://iec.ch/TC57/61970-552/ModelDescription/1#'>",
            "  <!-- <cim:ACLineSegment.r>9</cim:ACLineSegment.r> -->",
            f'  <md:FullModel rdf:about="urn:uuid:00000000-0000-4000-8000-00000000000{number}">',
            *(f"    <md:Model.profile>{uri}</md:Model.profile>" for uri in uris),
            "  </md:FullModel>",
            *parts[profile],
            "</rdf:RDF>",
        ]
        (folder / f"village_{profile}.xml").write_bytes("\r\n".join(rows).encode("utf-8-sig"))
    return folder
