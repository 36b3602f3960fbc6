"""Made-up tables in the shapes that people have, and what each of them means.

A shape has a file's name, its columns as `heading=cells`, and the headings of its nodes: two for
an edge, and one for a table of nodes. `CELLS` says what each kind of cell looks like.
"""

import random
from typing import NamedTuple


def _pool(form):
    return lambda rng, row: form(rng.randrange(40))


def _choice(*values):
    return lambda rng, row: rng.choice(values)


CELLS = {
    "int": _pool(lambda n: n * 7 + 100),
    "small": lambda rng, row: rng.randrange(1, 6),
    "serial": lambda rng, row: row + 1,
    "step": lambda rng, row: row // 20 + 1,
    "later": lambda rng, row: row // 20 + 30,
    "code": _pool(lambda n: f"80{n * 7919:06X}"),
    "fresh": lambda rng, row: f"C{rng.getrandbits(30)}",
    "hex": _pool(lambda n: f"0x{n * 2**150 + n:040x}"),
    "hash": lambda rng, row: f"0x{rng.getrandbits(256):064x}",
    "user": _pool(lambda n: "abcdefgh"[n % 8] + ["nn", "ob", "y", "ee", "ve"][n // 8]),
    "name": lambda rng, row: f"{'ABCDEFGH'[row % 8]}nn L{'e' * (row // 8)}",
    "email": _pool(lambda n: f"u{n}@example.org"),
    "host": _pool(lambda n: f"web-{n}"),
    "ip": _pool(lambda n: f"192.0.2.{n}"),
    "port": _choice(22, 80, 443, 51234, 51235),
    "bank": _choice("010", "012", "0220", "03208"),
    "word": _choice("card", "wire", "cash"),
    "city": _choice("Paris", "Leeds", "Bonn", "Turin"),
    "same": _choice("Directed"),
    "flag": _choice(0, 0, 1),
    "money": lambda rng, row: f"{rng.randrange(10**6) / 100:.2f}",
    "whole": lambda rng, row: rng.randrange(100, 400),
    "wei": lambda rng, row: (row % 3 * 16 + 1) * 10**18,
    "iso": lambda rng, row: f"2024-03-03T09:{row // 60:02}:{row % 60:02}Z",
    "slashes": lambda rng, row: f"2022/09/01 {row // 60:02}:{row % 60:02}",
    "day": lambda rng, row: f"19{rng.randrange(50, 99)}-01-02",
    "clock": lambda rng, row: f"10:35:{row % 60:02}",
    "seconds": lambda rng, row: 1_700_000_000 + row,
}


class Shape(NamedTuple):
    file: str
    columns: str
    nodes: str
    time: str | None = None

    @property
    def headings(self):
        return [column.rpartition("=")[0] for column in self.columns.split(",")]

    def rows(self, count):
        rng = random.Random(self.columns)
        kinds = [CELLS[column.rpartition("=")[2]] for column in self.columns.split(",")]
        return [[str(cell(rng, row)) for cell in kinds] for row in range(count)]

    def text(self, count):
        """Headings that are all numbers stand for a file with no header."""
        header = [] if all(map(str.isdigit, self.headings)) else [self.headings]
        return "".join(",".join(row) + "\n" for row in header + self.rows(count))

    def places(self):
        """Of its nodes. A heading that is named twice stands for both of its columns."""
        first, *rest = self.nodes.split(">")
        places = [self.headings.index(first)]
        return places + [
            self.headings.index(own, places[0] + 1 if own == first else 0) for own in rest
        ]


SURE = {
    "IBM AML": Shape(
        "HI-Small_Trans",
        "Timestamp=slashes,From Bank=bank,Account=code,To Bank=bank,Account=code,"
        "Amount Received=money,Receiving Currency=word,Amount Paid=money,Payment Currency=word,"
        "Payment Format=word,Is Laundering=flag",
        "Account>Account",
        "Timestamp",
    ),
    "IBM AML from pandas": Shape(
        "t",
        "=serial,To Bank=bank,Account=code,From Bank=bank,Account.1=code,Amount=money",
        "Account.1>Account",
    ),
    "PaySim": Shape(
        "PS_log",
        "step=step,type=word,amount=money,nameOrig=fresh,oldbalanceOrg=money,newbalanceOrig=money,"
        "nameDest=fresh,oldbalanceDest=whole,newbalanceDest=whole,isFraud=flag",
        "nameOrig>nameDest",
    ),
    "AMLSim": Shape(
        "transactions",
        "tran_id=serial,orig_acct=int,bene_acct=int,tx_type=word,base_amt=money,"
        "tran_timestamp=iso,is_sar=flag,alert_id=small",
        "orig_acct>bene_acct",
        "tran_timestamp",
    ),
    "AMLSim in steps": Shape(
        "tx",
        "TXN_ID=serial,ACCOUNT_ID=int,COUNTER_PARTY_ACCOUNT_NUM=int,TXN_SOURCE_TYPE_CODE=word,"
        "tx_count=small,TXN_AMOUNT_ORIG=money,start=step,end=step",
        "ACCOUNT_ID>COUNTER_PARTY_ACCOUNT_NUM",
    ),
    "BankSim": Shape(
        "bs",
        "step=step,customer=fresh,age=small,zipcodeOri=bank,merchant=code,zipMerchant=bank,"
        "category=word,amount=money",
        "customer>merchant",
    ),
    "dates and times apart": Shape(
        "saml",
        "Time=clock,Date=day,Sender_bank_location=city,Receiver_bank_location=city,"
        "Sender_account=int,Receiver_account=int,Amount=money",
        "Sender_account>Receiver_account",
        "Date",
    ),
    "IBANs": Shape(
        "sepa",
        "debtor_name=user,debtor_bic=bank,debtor_iban=code,creditor_name=user,creditor_bic=bank,"
        "creditor_iban=code,reference=word,amount=money",
        "debtor_iban>creditor_iban",
    ),
    "between banks": Shape("loans", "from_bank=bank,to_bank=bank,sum=money", "from_bank>to_bank"),
    "an id that repeats": Shape("p", "id=step,payer=user,payee=user,amount=money", "payer>payee"),
    "the same, with plain names": Shape(
        "p", "id=step,src=user,dst=user,ts=seconds", "src>dst", "ts"
    ),
    "an op that is none": Shape("calls", "src=host,dst=host,op=word", "src>dst"),
    "Ethereum": Shape(
        "transactions",
        "hash=hash,nonce=small,block_number=step,transaction_index=small,from_address=hex,"
        "to_address=hex,value=wei,gas=whole,block_timestamp=seconds,type=small",
        "from_address>to_address",
        "block_timestamp",
    ),
    "Etherscan": Shape(
        "export",
        "Txhash=hash,Blockno=step,UnixTimestamp=seconds,From=hex,To=hex,ContractAddress=hex,"
        "Value_IN(ETH)=money",
        "From>To",
        "UnixTimestamp",
    ),
    "logins": Shape(
        "auth",
        "time=iso,user=user,user_agent=word,src_ip=ip,host=host,result=word",
        "user>host",
        "time",
    ),
    "logins, host first": Shape(
        "log", "hostname=host,username=user,at=iso", "username>hostname", "at"
    ),
    "flows": Shape(
        "flows",
        "Flow ID=step,Src Port=port,Dst Port=port,Src IP=ip,Dst IP=ip,Protocol=small,Timestamp=iso",
        "Src IP>Dst IP",
        "Timestamp",
    ),
    "flows, run together": Shape(
        "nb15", "srcip=ip,sport=port,dstip=ip,dsport=port,Stime=seconds", "srcip>dstip", "Stime"
    ),
    "nfdump": Shape("nf", "ts=iso,te=iso,sa=ip,da=ip,sp=port,dp=port", "sa>da", "ts"),
    "Zeek as CSV": Shape(
        "conn",
        "ts=seconds,uid=fresh,id.orig_h=ip,id.orig_p=port,id.resp_h=ip,id.resp_p=port",
        "id.orig_h>id.resp_h",
        "ts",
    ),
    "mail": Shape("mail", "date=iso,to=email,from=email,size=whole", "from>to", "date"),
    "trips": Shape(
        "trips",
        "ride_id=fresh,ended_at=iso,started_at=iso,start_station_name=city,start_station_id=int,"
        "end_station_name=city,end_station_id=int",
        "start_station_id>end_station_id",
        "started_at",
    ),
    "ratings": Shape(
        "ratings",
        "userId=step,movieId=small,rating=small,timestamp=seconds",
        "userId>movieId",
        "timestamp",
    ),
    "friends": Shape("friends", "user_id=int,friend_id=int", "user_id>friend_id"),
    "Elliptic": Shape("edgelist", "txId1=fresh,txId2=fresh", "txId1>txId2"),
    "triples": Shape("kg", "subject=user,predicate=word,object=user", "subject>object"),
    "numbered twins": Shape("ppi", "protein1=code,protein2=code,score=whole", "protein1>protein2"),
    "Gephi's edges": Shape(
        "e", "Source=int,Target=int,Type=same,Id=serial,Label=word,Weight=small", "Source>Target"
    ),
    "Gephi's nodes": Shape("n", "Id=serial,Label=name,modularity_class=small,degree=small", "Id"),
    "Gephi's nodes, all text": Shape("n", "Id=fresh,Label=name", "Id"),
    "Neo4j's nodes": Shape("n", "personId:ID=fresh,name=name,:LABEL=word", "personId:ID"),
    "people": Shape(
        "people",
        "id=serial,name=name,home_city=city,work_city=city,born=day,manager_id=small",
        "id",
    ),
    "accounts": Shape(
        "accounts",
        "ACCOUNT_ID=serial,PRIMARY_CUSTOMER_ID=fresh,init_balance=money,start=step,end=later,"
        "modelID=small",
        "ACCOUNT_ID",
    ),
    "hosts": Shape("t", "hostname=fresh,cores=small,disks=small", "hostname"),
    "a watch list": Shape("watch", "account=fresh", "account"),
    "a bare list": Shape("e", "1=int,2=int", "1>2"),
    "a bare list with times": Shape("e", "1=int,2=int,3=small,4=seconds", "1>2", "4"),
    "a bare list after steps": Shape("e", "1=step,2=user,3=user,4=money", "2>3"),
    "a bare list after times": Shape("e", "1=seconds,2=ip,3=port,4=ip,5=port", "2>4", "1"),
}

UNSURE = {
    "steps or nodes": Shape("e", "1=step,2=int,3=int,4=money", "2>3"),
    "an order's keys": Shape("t", "lot_id=serial,shop_id=small,van_id=small,n=money", "lot_id"),
    "users or computers": Shape(
        "auth", "src_user=user,dst_user=user,src_host=host,dst_host=host", "src_host>dst_host"
    ),
    "banks beside parties": Shape(
        "t", "from_bank=bank,x=fresh,to_bank=bank,y=fresh,amount=money", "x>y"
    ),
    "a statement": Shape("t", "debit=whole,credit=whole,account=code,shop=city", "account>shop"),
    "one kind or two": Shape("t", "gene_id=int,drug_id=int", "gene_id>drug_id"),
    "an id that repeats": Shape("t", "id=step,name=name", "name"),
}
